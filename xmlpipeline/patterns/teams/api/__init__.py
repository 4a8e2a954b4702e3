"""The teams API, under /api/ensemble."""
