"""Orchestrations."""
