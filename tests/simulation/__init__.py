"""A seeded simulation of the real pump and journal. docs/development.md says how to run and extend it."""
