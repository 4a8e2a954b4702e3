"""Python regular expressions as XSD patterns, where the two can mean the same, and text that matches one."""

import re
import string
from re import _parser  # type: ignore[attr-defined]  # The only parser that agrees with `re` by construction.
from typing import Any

import attrs

_CATEGORIES = {"CATEGORY_DIGIT": "0-9", "CATEGORY_WORD": "A-Za-z0-9_", "CATEGORY_SPACE": r" \t\n\r"}
_REPEATS = ("MAX_REPEAT", "MIN_REPEAT", "POSSESSIVE_REPEAT")
_LISTED = ("LITERAL", "RANGE")
_QUANTIFIERS = {(0, 1): "?", (0, _parser.MAXREPEAT): "*", (1, _parser.MAXREPEAT): "+"}
_SAMPLE_CHARACTERS = string.ascii_letters + string.digits + string.punctuation + " "
_ASCII = "\t\n\r" + "".join(map(chr, range(ord(" "), ord("~") + 1)))
_MAX_COUNT = 1000


@attrs.frozen
class XsdPattern:
    text: str
    ascii_only: bool
    """It agrees with Python on ASCII text only: the two do not share a table of letters and digits."""


class _Inexpressible(Exception):
    pass


def xsd_pattern(pattern: re.Pattern[str], method: str) -> XsdPattern | None:
    """What `getattr(pattern, method)` accepts, or None if XSD cannot say it or libxml2 would misread it."""
    if pattern.flags != re.UNICODE:
        return None
    nodes = list(_parser.parse(pattern.pattern))
    start = nodes.pop(0)[1].name if nodes and _is_anchor(nodes[0], "AT_BEGINNING") else None
    end = nodes.pop()[1].name if nodes and _is_anchor(nodes[-1], "AT_END") else None
    if (method == "search" and not start) or (method != "fullmatch" and not end):
        return None
    translator = _Translator()
    try:
        text = translator.sequence(nodes, nested=False)
    except _Inexpressible:
        return None
    if method != "fullmatch" and end == "AT_END":
        text += r"\n?"  # Python's $ also matches before a final newline.
    return XsdPattern(text, translator.ascii_only) if text and "_x" not in text else None


def _is_anchor(node: Any, name: str) -> bool:
    return bool(node[0].name == "AT" and node[1].name.startswith(name))


class _Translator:
    def __init__(self) -> None:
        self.ascii_only = False

    def sequence(self, nodes: Any, *, nested: bool) -> str:
        return "".join(self._node(kind.name, argument, nested) for kind, argument in nodes)

    def _node(self, kind: str, argument: Any, nested: bool) -> str:
        if kind == "LITERAL":
            return "[$]" if argument == ord("$") else _literal(argument, r"\|.?*+(){}[]^")
        if kind == "NOT_LITERAL":
            return self._all_but([("LITERAL", argument)])
        if kind == "ANY":
            return self._all_but([("LITERAL", ord("\n"))])
        if kind == "IN" and argument[0][0].name == "NEGATE":
            return self._all_but([(part.name, value) for part, value in argument[1:]])
        if kind == "IN":
            return f"[{''.join(self._class_member(part.name, value) for part, value in argument)}]"
        if kind == "BRANCH":
            return f"({'|'.join(self.sequence(branch, nested=True) for branch in argument[1])})"
        if kind == "SUBPATTERN" and not argument[1] and not argument[2]:
            return self.sequence(argument[3], nested=nested)
        if kind in ("MAX_REPEAT", "MIN_REPEAT"):
            return self._repeat(*argument, nested=nested)
        raise _Inexpressible

    def _all_but(self, members: list[tuple[str, Any]]) -> str:
        """A negated class as the ASCII that it admits: libxml2 misjudges what a negated class overlaps."""
        self.ascii_only = True
        admitted = [char for char in _ASCII if not any(_admits(kind, value, char) for kind, value in members)]
        if not admitted:
            raise _Inexpressible
        runs: list[str] = []
        for char in admitted:
            last = runs[-1][-1] if runs else ""
            is_next = last and ord(char) == ord(last) + 1
            if is_next and _in_class(ord(last)) + _in_class(ord(char)) == last + char:
                runs[-1] += char
            else:
                runs.append(char)
        ranges = [_in_class(ord(run)) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
        return f"[{''.join(ranges)}]"

    def _repeat(self, minimum: int, maximum: int, body: Any, *, nested: bool) -> str:
        single = len(body) == 1 and body[0][0].name in ("LITERAL", "NOT_LITERAL", "ANY", "IN")
        atom = self.sequence(body, nested=True)
        symbol = _QUANTIFIERS.get((minimum, maximum))
        if symbol and single:
            return atom + symbol
        if symbol and body.getwidth()[0] > 0:
            return f"({atom}){symbol}"
        # libxml2 miscounts repeats of groups, and repeats inside groups.
        unbounded = maximum == _parser.MAXREPEAT
        if not single or nested or not 0 < (minimum if unbounded else maximum) <= _MAX_COUNT:
            raise _Inexpressible
        counts = minimum if minimum == maximum else f"{minimum},{'' if unbounded else maximum}"
        return f"{atom}{{{counts}}}"

    def _class_member(self, kind: str, argument: Any) -> str:
        if kind == "LITERAL":
            return _in_class(argument)
        if kind == "RANGE" and all(_in_class(end) == chr(end) for end in argument):
            return f"{chr(argument[0])}-{chr(argument[1])}"
        if kind == "CATEGORY" and argument.name in _CATEGORIES:
            self.ascii_only = True
            return _CATEGORIES[argument.name]
        raise _Inexpressible


def _in_class(code: int) -> str:
    return _literal(code, r"\[]^-")


def _literal(code: int, special: str) -> str:
    char = chr(code)
    if char in "\t\n\r":
        return repr(char)[1:-1]
    if not char.isprintable():
        raise _Inexpressible
    return f"\\{char}" if char in special else char


def shortest_match(pattern: re.Pattern[str]) -> int:
    """The length of the shortest text that could match."""
    return int(_parser.parse(pattern.pattern, pattern.flags).getwidth()[0])


def sample_match(pattern: re.Pattern[str], minimum: int) -> str:
    """Text that matches, of at least that length if the pattern allows. Lookarounds are not considered."""
    nodes = _parser.parse(pattern.pattern, pattern.flags)
    text = _sample(nodes, [0])
    return text if len(text) >= max(minimum, 1) else _sample(nodes, [max(minimum, 1) - len(text)])


def _sample(nodes: Any, spare: list[int]) -> str:
    """`spare[0]` is the number of characters that optional repeats have yet to add."""
    pieces = []
    for opcode, argument in nodes:
        kind = opcode.name
        if kind == "LITERAL":
            pieces.append(chr(argument))
        elif kind in ("NOT_LITERAL", "ANY"):
            pieces.append("b" if argument == ord("a") else "a")
        elif kind == "IN":
            pieces.append(_sample_of_class(argument))
        elif kind == "BRANCH":
            pieces.append(_sample(argument[1][0], spare))
        elif kind == "SUBPATTERN":
            pieces.append(_sample(argument[3], spare))
        elif kind in _REPEATS:
            minimum, maximum, body = argument
            unit = _sample(body, [0])
            extra = min(maximum - minimum, -(-max(spare[0], 0) // len(unit))) if unit else 0
            spare[0] -= extra * len(unit)
            pieces.append(unit * (minimum + extra))
    return "".join(pieces)


def _sample_of_class(members: Any) -> str:
    negated = members[0][0].name == "NEGATE"
    listed = [
        chr(value if kind.name == "LITERAL" else value[0]) for kind, value in members if kind.name in _LISTED
    ]
    for char in [*_SAMPLE_CHARACTERS, *listed]:
        if any(_admits(kind.name, value, char) for kind, value in members) != negated:
            return char
    return "a"


def _admits(kind: str, argument: Any, char: str) -> bool:
    if kind == "CATEGORY":
        members = _CATEGORIES[argument.name.replace("NOT_", "")]
        return bool(re.match(f"[{members}]", char)) != ("NOT_" in argument.name)
    if kind == "RANGE":
        return bool(argument[0] <= ord(char) <= argument[1])
    return kind == "LITERAL" and ord(char) == argument
