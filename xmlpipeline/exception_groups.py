"""Looks inside the exception groups that nurseries raise."""

import math


def leaf_errors(error: BaseException) -> list[BaseException]:
    """The exceptions in a group at any depth, in order; of any other exception, itself."""
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in leaf_errors(inner)]
    return [error]


def unwrap_group(error: BaseException, levels: float = math.inf) -> BaseException:
    """The exception inside up to so many groups, as long as each holds just one."""
    if levels and isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        return unwrap_group(error.exceptions[0], levels - 1)
    return error


def without(error: BaseException, cancellation: type[BaseException]) -> BaseException | None:
    """What there is to an exception, or a group of them, besides cancellations."""
    if isinstance(error, BaseExceptionGroup):
        cancellations, rest = error.split(cancellation)
        return error if cancellations is None else rest
    return None if isinstance(error, cancellation) else error
