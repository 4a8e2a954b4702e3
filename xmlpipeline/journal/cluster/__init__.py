"""The SQL by which nodes share a journal. It is PostgreSQL's alone.

Unless its docstring says otherwise, a function that changes something is a job of a commit. Every commit
holds the lock on `head`, so these jobs run one at a time across all nodes and need no locks of their own.
A job takes the id of the node that commits, and the items that were gathered for it.
"""
