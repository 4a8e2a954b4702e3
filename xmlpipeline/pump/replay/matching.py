"""Which memo of an earlier run belongs to which operation of this one.

An operation takes the next memo of its name that its own task left. Sleeps all count as one name, so they
match by position. Where tasks have shared out the work differently, `closest` finds the memo of another.
"""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator, Mapping

from xmlpipeline.journal.memos import Memo, Open
from xmlpipeline.pump.replay.calls import Operation, kind_of, name_of

REFUSED = "refused"
"""Stands in an ask's name for the digest of a payload that was never accepted."""
SAME_CONTENT = 3
"""The likeness of a memo that has an operation's payload or arguments."""


class Unclaimed:
    """The memos that no operation of this run has taken yet."""

    def __init__(self, memos: Mapping[str, Memo]) -> None:
        self._memos = memos
        self._names: dict[str, str] = {}
        """By key, the name under which each is found."""
        self._by_name: defaultdict[str, dict[str | None, OrderedDict[str, None]]] = defaultdict(dict)
        """The keys of each task, oldest first."""
        for key in sorted(memos, key=lambda key: (memos[key].position, int(key.rpartition(":")[2]))):
            self._add(key, name_of(key))
        self._arguments = Counter((name_of(key), memo.arguments) for key, memo in memos.items())
        self._open_asks: defaultdict[str | None, list[str]] = defaultdict(list)
        for key, memo in memos.items():
            if kind_of(key) == "ask" and isinstance(memo.state, Open) and not (memo.nested or memo.optional):
                self._open_asks[memo.task].append(key)

    def __contains__(self, key: str) -> bool:
        return key in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __bool__(self) -> bool:
        return bool(self._names)

    def exact(self, operation: Operation, task: str) -> str | None:
        """The task's own next memo for the operation."""
        keys = [key for key in self._across_refusal(operation) if self._memos[key].task == task]
        # A memo of format 1 has no task, and a sleep of that format is known by its length.
        for name, owner in ((_matched_as(operation.name), task), (operation.name, None)):
            key = next(iter(self._by_name.get(name, {}).get(owner, ())), None)
            if key is not None and (
                owner is None or self._agrees(key, operation) or self._may_vary(operation, task)
            ):
                keys.append(key)
                break
        return min(keys, key=lambda key: self._memos[key].position, default=None)

    def open_ask(self, task: str) -> str | None:
        """An ask that the task had sent, and was waiting for."""
        return next((key for key in self._open_asks.get(task, ()) if key in self._names), None)

    def closest(self, operation: Operation, task: str, at_least: int = 1) -> str | None:
        keys = [*self._named(_matched_as(operation.name)), *self._across_refusal(operation)]
        likeness = {key: self.likeness(key, operation, task) for key in keys}
        return max((key for key in keys if likeness[key] >= at_least), key=likeness.__getitem__, default=None)

    def likeness(self, key: str, operation: Operation, task: str) -> int:
        """How well the memo fits an operation that has no exact match; 0 for not at all."""
        memo = self._memos[key]
        same_name = self._names[key] == _matched_as(operation.name)
        if memo.nested:
            return 0
        if kind_of(operation.name) == "ask":
            fits = (same_name and self._agrees(key, operation)) or key in self._across_refusal(operation)
            return SAME_CONTENT * fits
        if same_name and memo.arguments and operation.arguments:
            if memo.arguments == operation.arguments:
                return SAME_CONTENT
            return 2 * (memo.task == task and not self._has_twin(operation))
        return same_name

    def _agrees(self, key: str, operation: Operation) -> bool:
        """Whether a memo of the operation's name has its arguments. An accepted ask's name says them all."""
        accepted = kind_of(operation.name) == "ask" and not operation.name.endswith(REFUSED)
        return accepted or self._memos[key].arguments == operation.arguments

    def _across_refusal(self, operation: Operation) -> list[str]:
        """The asks of the same address and payload, where either was refused: agents change."""
        if kind_of(operation.name) != "ask":
            return []
        prefix, _, digest = operation.name.rpartition(":")
        if digest == REFUSED:
            keys = [key for key, name in self._names.items() if name.rpartition(":")[0] == prefix]
        else:
            keys = self._named(f"{prefix}:{REFUSED}")
        return [key for key in keys if self._memos[key].arguments == operation.arguments]

    def _named(self, name: str) -> list[str]:
        return [key for keys in self._by_name.get(name, {}).values() for key in keys]

    def rename(self, names: Mapping[str, str]) -> None:
        """From now on, find the memos with these keys under other names."""
        earlier, self._names = self._names, {}
        self._by_name.clear()
        for key, name in earlier.items():
            self._add(key, names.get(key, name))

    def remove(self, key: str) -> None:
        by_task, task = self._by_name[self._names.pop(key)], self._memos[key].task
        self._arguments[name_of(key), self._memos[key].arguments] -= 1
        del by_task[task][key]
        if not by_task[task]:
            del by_task[task]

    def _may_vary(self, operation: Operation, task: str) -> bool:
        """The handler's first task calls `once` in one order, so an argument may vary, as the time does."""
        return not task and kind_of(operation.name) == "once" and not self._has_twin(operation)

    def _has_twin(self, operation: Operation) -> bool:
        """Whether some memo was left by a call with these very arguments."""
        return bool(operation.arguments and self._arguments[operation.name, operation.arguments])

    def _add(self, key: str, name: str) -> None:
        task = self._memos[key].task
        name = self._names[key] = name if task is None else _matched_as(name)
        self._by_name[name].setdefault(task, OrderedDict())[key] = None


def _matched_as(name: str) -> str:
    return "sleep" if kind_of(name) == "sleep" else name
