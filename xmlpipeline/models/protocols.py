"""The two ways to talk to a model. The loop sees neither, so a conversation can move between them."""

import json
import re
from collections.abc import Sequence
from difflib import get_close_matches
from xml.sax.saxutils import quoteattr

import attrs

from xmlpipeline.models.chat import Completion, Prompt, ToolCall, Turn
from xmlpipeline.models.json_schema.nodes import SchemaNode, needs_wrapping, object_schema, wrapped
from xmlpipeline.models.xml import reader as xml_reader
from xmlpipeline.models.xml.writer import element, template

_JSON_ANSWER = "Give your final answer as JSON and nothing else. It must match this JSON Schema:\n"
_XML_ANSWER = "Give your final answer as this XML element, filled in, and nothing else:\n"
_XML_TOOLS = """\
To call a tool, write its XML element, filled in, outside any code fence. You may write several. Then stop: \
the results come back to you in <result> elements. A reply that calls no tool is your final answer.

The tools:"""
_WRAPPER = re.compile(r'\{\s*"arguments"\s*:\s*(\{.*\})\s*\}', re.DOTALL)


def native_prompt(prompt: Prompt) -> Prompt:
    """The prompt for a model that calls tools through its provider's API."""
    system = [prompt.system]
    if prompt.answer and not prompt.prose:
        system.append(_JSON_ANSWER + json.dumps(prompt.answer.schema, ensure_ascii=False))
    wrapped_names = _wrapped_tools(prompt)
    tools = []
    for tool in prompt.tools:
        schema = object_schema(tool.schema)
        tools.append(attrs.evolve(tool, schema=wrapped(schema) if tool.name in wrapped_names else schema))
    turns = tuple(
        attrs.evolve(turn, calls=tuple(_sendable(call, wrapped_names) for call in turn.calls))
        for turn in prompt.turns
    )
    return attrs.evolve(prompt, system=_paragraphs(system), tools=tuple(tools), turns=turns)


def _wrapped_tools(prompt: Prompt) -> set[str]:
    """The tools that providers take only with all their arguments together in one field."""
    return {tool.name for tool in prompt.tools if needs_wrapping(object_schema(tool.schema))}


def _sendable(call: ToolCall, wrapped_names: set[str]) -> ToolCall:
    """An earlier call. A name that the model made up must not get every later request refused."""
    if call.name in wrapped_names:
        return attrs.evolve(call, arguments=f'{{"arguments": {call.arguments}}}')
    return attrs.evolve(call, name=re.sub(r"[^A-Za-z0-9_-]", "_", call.name[:64]) or "_")


def with_native_calls(completion: Completion, prompt: Prompt) -> Completion:
    """The completion with the arguments of each call as its tool takes them."""
    wrapped_names = _wrapped_tools(prompt)
    calls = []
    for call in completion.turn.calls:
        # Cut from the text, which keeps every digit of a number.
        inner = _WRAPPER.fullmatch(call.arguments) if call.name in wrapped_names else None
        alone = inner and list(call.as_object()) == ["arguments"]
        calls.append(attrs.evolve(call, arguments=inner[1]) if inner and alone else call)
    return attrs.evolve(completion, turn=attrs.evolve(completion.turn, calls=tuple(calls)))


def xml_prompt(prompt: Prompt) -> Prompt:
    """The prompt for a model that writes its calls as XML: the tools are described in the system prompt."""
    system = [prompt.system]
    if prompt.tools:
        system.append(_XML_TOOLS)
        system += [
            f"{t.name}: {t.description}\n{template(t.name, SchemaNode.of(t.schema))}" for t in prompt.tools
        ]
    if prompt.answer and not prompt.prose:
        system.append(_XML_ANSWER + template(prompt.answer.name, SchemaNode.of(prompt.answer.schema)))
    return attrs.evolve(prompt, system=_paragraphs(system), tools=())


def as_text(prompt: Prompt) -> Prompt:
    """The conversation with its calls and results written out, in strictly alternating turns."""
    names: dict[str, str] = {}
    turns: list[Turn] = []
    for turn in prompt.turns:
        names.update((call.id, call.name) for call in turn.calls)
        if turn.role == "tool":
            tag = "error" if turn.failed else "result"
            # A result must not be able to close its own element and speak as the user.
            inside = turn.text.replace(f"</{tag}", f"&lt;/{tag}")
            text = f"<{tag} tool={quoteattr(names.get(turn.call_id, ''))}>{inside}</{tag}>"
        else:
            text = _paragraphs([turn.text, *(element(call.name, call.as_object()) for call in turn.calls)])
        plain = Turn(
            "assistant" if turn.role == "assistant" else "user", text, origin=turn.origin, files=turn.files
        )
        if turns and turns[-1].role == plain.role:
            before = turns.pop()
            plain = Turn(plain.role, _paragraphs([before.text, text]), files=before.files + turn.files)
        turns.append(plain)
    return attrs.evolve(prompt, turns=tuple(turns))


def with_xml_calls(completion: Completion, prompt: Prompt) -> Completion:
    """The completion with the calls in its text read out. Of a reply that was cut off, none is."""
    if completion.stop != "end" or not prompt.tools:
        return completion
    elements = [tool.element for tool in prompt.tools]
    schemas = {tool.element: tool for tool in prompt.tools if elements.count(tool.element) == 1}
    if prompt.answer:
        schemas[prompt.answer.name] = prompt.answer
    schemas.update((tool.name, tool) for tool in prompt.tools)
    try:
        parsed = xml_reader.read(completion.turn.text, schemas)
    except xml_reader.ParseError as error:
        return attrs.evolve(completion, unreadable=str(error))
    calls = tuple(
        ToolCall("", found.schema.name, json.dumps(found.value, ensure_ascii=False))
        for found in parsed.found
        if found.schema is not prompt.answer
    )
    if not calls:
        return attrs.evolve(completion, unreadable="" if parsed.found else _misspelt(parsed.prose, prompt))
    written = completion.turn.text if parsed.repairs else ""
    turn = attrs.evolve(completion.turn, text=parsed.prose, calls=calls)
    return attrs.evolve(completion, turn=turn, repairs=parsed.repairs, written=written)


def _misspelt(text: str, prompt: Prompt) -> str:
    """An error if the whole text is one element whose name is nearly a tool's: that is no answer."""
    whole = re.fullmatch(rf"(?s)<({xml_reader.NAME})>.*</\1>", text)
    close = whole and get_close_matches(whole[1].lower(), [tool.name for tool in prompt.tools], 1, 0.75)
    return f"there is no tool <{whole[1]}>; did you mean <{close[0]}>?" if whole and close else ""


def _paragraphs(texts: Sequence[str]) -> str:
    return "\n\n".join(text for text in texts if text)
