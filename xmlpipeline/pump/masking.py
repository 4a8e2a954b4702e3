"""Keeps secrets out of a step, an export and a span, wherever a handler or a model has copied them."""

import base64
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from lxml import etree

from xmlpipeline.errors import Refusal
from xmlpipeline.journal import Message
from xmlpipeline.journal.memos import Memo
from xmlpipeline.journal.secret_fields import results_in
from xmlpipeline.payloads import parse_json, parse_xml
from xmlpipeline.payloads.secret import TypedDicts, leaves, secret_fields
from xmlpipeline.pump.registry import Registry
from xmlpipeline.serialization.values import TAG
from xmlpipeline.settings.secrets import MASK, secrets_in

_CREDENTIAL = re.compile(
    r"(.*[-_])?(password|passwd|passphrase|secret|api[-_]?key|authorization|cookie"
    r"|(access|refresh|auth|bearer|session|api)[-_]?token|(secret|private|access)[-_]?key)",
    re.IGNORECASE,
)
"""Keys whose text is a secret in any result or state. Narrower than for settings: `key` is usually none."""

MAX_SEARCHED_AT_FAILURE = 256 * 1024
"""Characters of a failed step's results that are searched for secrets, which is done in the event loop."""


class Masker:
    """Knows the config's secrets, and those that it has been shown with `learn` and in messages."""

    def __init__(
        self, registry: Registry, messages: Iterable[Message], typed_dicts: TypedDicts | None = None
    ) -> None:
        self._registry = registry
        self._typed_dicts = typed_dicts or TypedDicts()
        self._by_field: defaultdict[str, set[str]] = defaultdict(set)
        """A secret that is too short to be looked for everywhere is still known beside its field's name."""
        self._patterns: list[re.Pattern[str]] | None = None
        self._redact = registry.redact
        for message in messages:
            if message.shown_xml:
                with suppress(Refusal):
                    for name, secret in _hidden(parse_xml(message.xml), parse_xml(message.shown_xml)):
                        self._add(name, secret)

    def learn(self, value: Any, name: str = "") -> None:
        """Find the secrets in a state, a result or an error: by their types, their keys or their form."""
        pending = [(name, value)]
        while pending:
            name, value = pending.pop()
            if isinstance(value, str):
                for secret in [value] if _CREDENTIAL.fullmatch(name) else secrets_in(value[:10_000]):
                    self._add(name, secret)
            elif isinstance(value, list):
                pending += [(name, item) for item in value]
            elif isinstance(value, dict):
                keyed = [(key, value[key]) for key in self._typed_dicts.secret_keys(value)]
                for field, member in (*keyed, *self._typed_secrets(value.get(TAG), name)):
                    for leaf in leaves(_content(member)):
                        self._add(field, str(leaf))
                pending += value.items()

    def learn_written(self, schemas: Any, texts: Iterable[str]) -> None:
        """Find the secrets in JSON that a model has written, by the fields which its schemas mark."""
        names = {
            name
            for each in _objects(schemas)
            for name, field in each.items()
            if isinstance(field, dict) and any(o.get("writeOnly") is True for o in [field, *_options(field)])
        }
        for text in texts if names else ():
            with suppress(Refusal):
                for each in _objects(parse_json(text[text.find("{") : text.rfind("}") + 1])):
                    for name in names & each.keys():
                        for leaf in leaves(each[name]):
                            self._add(name, str(leaf))

    def text(self, text: str) -> str:
        if self._patterns is None:
            self._redact = self._registry.redact.including(
                s for some in self._by_field.values() for s in some
            )
            self._patterns = [_beside_name(name, secrets) for name, secrets in self._by_field.items() if name]
        for pattern in self._patterns:
            text = pattern.sub(lambda found: f'{found[1]}"{MASK}"' if found[1] else found[2] + MASK, text)
        return self._redact(text)

    def value(self, value: Any, name: str = "") -> Any:
        """A copy of a JSON value, or of a stored result."""
        match value:
            case None | bool():
                return value
            case str() | int() | float() if str(value) in self._by_field.get(name, ()):
                return MASK
            case str():
                return self.text(value)
            case list():
                return [self.value(item, name) for item in value]
            case {"data": str(), "media_type": str()}:
                return {k: self._base64(v) if k == "data" else self.value(v, k) for k, v in value.items()}
            case {"$py": ["bytes", str(data)]}:
                return {TAG: ["bytes", self._base64(data)]}
            case {"$py": [str(tag), *parts]}:
                return {TAG: [tag, *self.value(parts, name)]}
            case dict():
                return {self.text(key): self.value(member, key) for key, member in value.items()}
        return MASK if self.text(str(value)) == MASK else value

    def json(self, text: str) -> Any:
        return self.value(json.loads(text))

    def _base64(self, data: str) -> str:
        try:
            content = base64.b64decode(data, validate=True).decode()
        except ValueError:  # Masking by chance would spoil what is not text.
            return data if self.text(data) != MASK else MASK
        return (
            data if (masked := self.text(content)) == content else base64.b64encode(masked.encode()).decode()
        )

    def _add(self, name: str, secret: str) -> None:
        if secret.strip() and secret != MASK and secret not in self._by_field.get(name, ()):
            self._by_field[name].add(secret)
            self._patterns = None

    def _typed_secrets(self, node: Any, name: str) -> Iterator[tuple[str, Any]]:
        match node:
            case ["wrapper", str(ref), content] if "Url" not in ref:
                yield name, content
            case ["struct" | "namedtuple", str(ref), dict(fields), *_] | [
                "model",
                [str(ref), *_],
                dict(fields),
                *_,
            ]:
                cls = self._registry.codec.loaded_class(ref)
                # Nothing says any more which fields of a class that is gone were secret.
                secret = secret_fields(cls) if cls else fields if ref.endswith("#own") else ()
                yield from ((field, fields[field]) for field in secret if field in fields)


def masker_for_failure(registry: Registry, error: str, memos: Mapping[str, Memo]) -> Masker:
    """Knows the secrets in an error's URLs, and those in the newest results that its step was given."""
    mask, room = Masker(registry, ()), MAX_SEARCHED_AT_FAILURE
    mask.learn(error)
    for text in reversed([*results_in(memos)]):
        if len(text) <= room:
            room -= len(text)
            with suppress(RecursionError):
                mask.learn(json.loads(text))
    return mask


def _objects(value: Any) -> Iterator[dict[str, Any]]:
    pending = [value]
    for each in pending:
        if isinstance(each, dict):
            yield each
        pending += each.values() if isinstance(each, dict) else each if isinstance(each, list) else ()


def _options(field: dict[str, Any]) -> list[dict[str, Any]]:
    """The schemas of an optional field's value, and of a list's items."""
    inner = [field.get("items"), *(options if isinstance(options := field.get("anyOf"), list) else ())]
    return [each for each in inner if isinstance(each, dict)]


def _content(node: Any) -> Any:
    """A stored value without the names of its types."""
    match node:
        case {"$py": ["bytes", str(data)]}:
            return [data, base64.b64decode(data).decode(errors="ignore")]
        case {"$py": ["struct" | "model" | "namedtuple" | "wrapper" | "subclass", _, inner, *_]}:
            return _content(inner)
        case {"$py": [_, inner, *_]}:
            return _content(inner)
        case dict():
            return _content([*node.values()])
        case list():
            return [_content(item) for item in node]
    return node


def _hidden(whole: etree._Element, shown: etree._Element) -> Iterator[tuple[str, str]]:
    """The name and the text of each element that the shown form of a payload masks."""
    if shown.text == MASK and not len(shown):
        yield from ((str(each.tag), each.text) for each in whole.iter() if each.text)
    else:
        for pair in zip(whole, shown, strict=False):
            yield from _hidden(*pair)


def _beside_name(name: str, secrets: set[str]) -> re.Pattern[str]:
    """A field's secrets as a model writes them: in JSON, or in XML."""
    name, values = re.escape(name), "|".join(map(re.escape, sorted(secrets, key=len, reverse=True)))
    return re.compile(
        rf'("{name}"\s*:\s*)(?:"(?:{values})"|(?:{values})(?![\w.]))|(<{name}>)(?:{values})(?=<)'
    )
