"""What a simulated handler can do, as data. A body is a tuple of operations, done one after another."""

import attrs

# Calls of the Context whose outcomes are recorded. `label` is different for each in a run of the simulation.


@attrs.frozen
class Ask:
    label: int
    program: object
    timeout: float | None
    with_notes: bool
    """Whether the payload lists the outcomes that the step has seen, in their order."""


@attrs.frozen
class AskAll:
    asks: tuple[Ask, ...]
    timeout: float | None


@attrs.frozen
class Once:
    label: int
    key: str
    with_arguments: bool
    seconds: float
    failures: int
    """Its function raises the first so many times that it is called."""
    error: type
    result: type
    body: tuple
    """What its function does with the Context."""


@attrs.frozen
class Sleep:
    label: int
    seconds: float


@attrs.frozen
class WaitFor:
    label: int
    name: str
    timeout: float | None


# Control flow


@attrs.frozen
class Try:
    """Catch these errors, and choose one of two bodies by the class and the text of what was caught."""

    body: tuple
    catches: type
    branches: tuple[tuple, tuple]
    reraise: bool


@attrs.frozen
class Raise:
    """Raise, in every run."""

    error: type


@attrs.frozen
class Deadline:
    """`fail_after`, or else `move_on_after` with a body for when the time ran out."""

    seconds: float
    body: tuple
    otherwise: tuple | None


@attrs.frozen
class Group:
    """A task for each body. One that fails cancels the rest."""

    label: int
    bodies: tuple[tuple, ...]


@attrs.frozen
class Race(Group):
    """The first task to finish cancels the rest."""


@attrs.frozen
class Pool:
    """Tasks that take their operations from one iterator."""

    label: int
    tasks: int
    items: tuple


# What leaves no record, and so decides nothing: these stand only in a program's own body.


@attrs.frozen
class Send:
    program: object
    after: float | None


@attrs.frozen
class Start:
    program: object
    after: float | None
    thread_key: str | None


@attrs.frozen
class Tag:
    """Tag the thread with the run's number."""


@attrs.frozen
class Keep:
    """Add the run's number to the actor's state."""


@attrs.frozen
class Work:
    """Take time while holding a slot."""

    seconds: float


@attrs.frozen
class Fail:
    """Raise, the first so many times that a step gets here."""

    label: int
    times: int
    error: type


@attrs.frozen
class Crash:
    """Kill the process, the first so many times that a step gets here."""

    label: int
    times: int


class PlannedError(Exception):
    pass


class Declined(PlannedError):
    pass
