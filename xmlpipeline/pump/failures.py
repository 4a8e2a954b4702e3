"""How a failure reaches a handler, and how it is put into words."""

from xmlpipeline.errors import Refusal
from xmlpipeline.journal.memos import Reason

MAX_ERROR_LENGTH = 8000

_NOT_ASYNCIO = "this code runs on trio; to use asyncio, give its agent or resource `loop: asyncio`"
_NOT_TRIO = "if this code is for trio, give its agent or resource `loop: trio`"
_NOT_AWAITED = "ctx.send, ctx.start, ctx.tag and ctx.emit take no `await`"
_HINTS = {
    "no running event loop": _NOT_ASYNCIO,
    "no current event loop": _NOT_ASYNCIO,
    "trio.run received unrecognized yield message": _NOT_ASYNCIO,
    "must be called from async context": _NOT_TRIO,
    "NoneType can't be used in 'await'": _NOT_AWAITED,
    "'NoneType' object can't be awaited": _NOT_AWAITED,
}
"""For errors of Python's own that do not say what the handler did wrong."""


class AgentError(Exception):
    """A message could not be sent, or its answer will not come.

    `agent` is the address that it was for. `reason` is `failed` (a step there failed), `refused` (it was
    never sent: not a peer, an invalid payload, an ask cycle), `denied` (by a person) or `timeout`.
    """

    def __init__(self, agent: str, message: str, reason: Reason = "failed") -> None:
        super().__init__(agent, message, reason)
        self.agent = agent
        self.message = message
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.agent}: {self.message}"


class AskTimeout(AgentError, TimeoutError):
    """No answer came in time. The message was withdrawn, and its step cancelled if it had begun."""


class PermanentError(Exception):
    """A failure that trying again cannot mend. Raised by a handler, it skips the step's retries."""


class BudgetExceeded(PermanentError):
    """The thread has spent its tokens or its money."""


def describe(error: BaseException) -> str:
    if isinstance(error, BaseExceptionGroup):
        return "; ".join(dict.fromkeys(describe(inner) for inner in error.exceptions))
    if isinstance(error, Refusal):
        unsaid = [str(problem) for problem in error.details if problem.problem not in error.message]
        return "; ".join([error.message, *unsaid])
    try:
        text = str(error)
    except Exception:
        text = ""
    if isinstance(error, PermanentError):
        return text or type(error).__name__
    if type(error) in (RuntimeError, TypeError):
        text += "".join(f" ({hint})" for words, hint in _HINTS.items() if words in text)
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def too_many_scheduled(limit: int) -> str:
    return f"too many delayed messages are waiting: limits.max_scheduled is {limit}"


def agent_is_gone(name: str) -> str:
    return f"the agent {name} is no longer in the organism"


def is_permanent(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(is_permanent(inner) for inner in error.exceptions)
    return isinstance(error, PermanentError)


def storable(text: str) -> str:
    """`text`, short enough and with only the characters that every database can hold."""
    if len(text) > MAX_ERROR_LENGTH:
        half = MAX_ERROR_LENGTH // 2
        text = f"{text[:half]} ... {text[-half:]}"
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
