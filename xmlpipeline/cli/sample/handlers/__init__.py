"""The sample organism's code."""
