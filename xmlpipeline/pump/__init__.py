"""The kernel: actors, threads and steps."""
