"""Measurements, and the crash harness. `docs/performance.md` has their method and latest figures."""
