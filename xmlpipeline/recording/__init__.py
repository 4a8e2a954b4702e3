"""Recordings as users get them: a step to look at, a thread's export, and the replay of an export.

`format` has the values of all three. `steps` makes them of what `journal.steps` reads, with `masking` for
the secrets. `reading` checks an export, and `replay` goes through its steps: `player` runs each on its own,
with the `outcomes` that it had then, and `differences` puts into words what is not as it was.
"""
