"""The fields in which servers of chat completions put reasoning, and want it back."""

from collections.abc import Mapping, Set
from typing import Any

from xmlpipeline.settings.models import Quirk

_TEXT_FIELDS = ("reasoning_content", "reasoning")
_FIELDS = (*_TEXT_FIELDS, "reasoning_details", "extra_content")
_DETAIL_TEXTS = {"reasoning.text": "text", "reasoning.summary": "summary"}
_UNSIGNED = {"google": {"thought_signature": "skip_thought_signature_validator"}}
"""What Gemini takes in place of a signature, on a call that another model wrote."""


class ReasoningFields:
    """A message's content and reasoning, put together from the pieces of a stream."""

    def __init__(self) -> None:
        self._texts: dict[str, list[str]] = {}
        self._chunks: list[tuple[str, list[str]]] = []
        """The content, in runs of "text" and of "thinking", which is where Mistral puts its reasoning."""
        self._signatures: dict[int, str] = {}
        """Of the runs that Mistral has signed, by their index."""
        self._details: list[dict[str, Any]] = []
        self._extra: dict[str, Any] = {}

    def take(self, delta: Mapping[str, Any]) -> str:
        """Add a piece of the message, and return the readable reasoning in it."""
        texts = {name: delta[name] for name in _TEXT_FIELDS if isinstance(delta.get(name), str)}
        for name, text in texts.items():
            self._texts.setdefault(name, []).append(text)
        details = "".join(map(self._take_detail, delta.get("reasoning_details") or ()))
        self._extra.update(delta.get("extra_content") or {})
        content = delta.get("content") or delta.get("refusal") or []
        chunks = [{"text": content}] if isinstance(content, str) else content
        thoughts = "".join(map(self._take_chunk, chunks))
        return next(filter(None, [*texts.values(), details, thoughts]), "")

    def _take_detail(self, detail: Mapping[str, Any]) -> str:
        """OpenRouter streams one block of text as many, with the signature in the last."""
        field = _DETAIL_TEXTS.get(detail.get("type", ""))
        text: str = (field and detail.get(field)) or ""
        last = self._details[-1] if self._details else {}
        same = all(last.get(key) == detail.get(key) for key in ("type", "index"))
        if field and same and not _follows_signed(last.get("signature"), text, detail):
            whole = (last.get(field) or "") + text
            last.update({key: value for key, value in detail.items() if value}, **{field: whole})
        else:
            self._details.append(dict(detail))
        return text

    def _take_chunk(self, chunk: Mapping[str, Any]) -> str:
        kind = "thinking" if chunk.get("type") == "thinking" else "text"
        given = chunk.get(kind) or ""
        text = given if isinstance(given, str) else "".join(part.get("text") or "" for part in given)
        another = _follows_signed(self._signatures.get(len(self._chunks) - 1), text, chunk)
        if not self._chunks or self._chunks[-1][0] != kind or another:
            self._chunks.append((kind, []))
        if kind == "thinking" and chunk.get("signature"):
            self._signatures[len(self._chunks) - 1] = chunk["signature"]
        self._chunks[-1][1].append(text)
        return text if kind == "thinking" else ""

    def whole(self) -> dict[str, Any]:
        runs = [(kind, "".join(pieces)) for kind, pieces in self._chunks]
        content: object = "".join(text for _, text in runs)
        if any(kind == "thinking" for kind, _ in runs):
            content = [
                {"type": kind, kind: text if kind == "text" else [{"type": "text", "text": text}]}
                | ({"signature": self._signatures[index]} if index in self._signatures else {})
                for index, (kind, text) in enumerate(runs)
            ]
        texts = {name: "".join(pieces) for name, pieces in self._texts.items()}
        others = {"reasoning_details": self._details, "extra_content": self._extra}
        return {"content": content, **texts, **{name: value for name, value in others.items() if value}}


def _follows_signed(signature: str | None, text: str, piece: Mapping[str, Any]) -> bool:
    """Whether a piece begins another block, since the last has ended with `signature`."""
    return bool(signature and (text or piece.get("signature") not in (None, "", signature)))


def sendable(message: dict[str, Any], quirks: Set[Quirk], stale: bool) -> dict[str, Any]:
    """An assistant's message with the reasoning that its server takes, and with that which it insists on.

    Only Claude's is bound to what came before. DeepSeek and Gemini want theirs even after history is cut.
    """
    calls = message.get("tool_calls", [])
    if stale and any(map(_is_bound, message.get("reasoning_details", ()))):
        message = {key: value for key, value in message.items() if key not in _FIELDS}
    if "no_reasoning" in quirks:
        message = {key: value for key, value in message.items() if key not in _FIELDS}
        for call in calls:
            call.pop("extra_content", None)
    if "placeholder_reasoning" in quirks and not message.get("reasoning_content"):
        message["reasoning_content"] = " "
    if "placeholder_signatures" in quirks and calls:
        calls[0].setdefault("extra_content", _UNSIGNED)
    return message


def _is_bound(detail: Mapping[str, Any]) -> bool:
    form = detail.get("format")
    return str(form).startswith("anthropic") if form else bool(detail.get("signature"))
