"""The database. What is not in it did not happen."""
