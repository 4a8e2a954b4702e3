"""Disrupts servers at random moments under a steady load, then checks their whole history.

`workloads/` says what the clients do and what must come of it, and `faults.py` what goes wrong meanwhile.
"""
