"""Ways to coordinate agents, built as handlers on the kernel."""
