"""Tells a step's own failure from one that a stop signal has caused.

A terminal sends Ctrl-C to the whole process group, and a service manager may do the same with SIGTERM. So the
programs that steps are running end at the very moment at which the organism is told to stop.
"""

from concurrent.futures import BrokenExecutor
from subprocess import CalledProcessError

received = False
"""Whether this process has had such a signal. Whoever handles the signal sets it."""


def lost_a_child(error: BaseException) -> bool:
    """Whether the exception, or one that led to it, says that a child process has ended badly."""
    errors = [error]
    for each in errors:
        if isinstance(each, CalledProcessError | BrokenExecutor | KeyboardInterrupt):
            return True
        grouped = each.exceptions if isinstance(each, BaseExceptionGroup) else ()
        linked = (each.__cause__, each.__context__, *grouped)
        errors += [other for other in linked if other is not None and not any(other is e for e in errors)]
    return False
