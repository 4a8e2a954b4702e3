"""What newcomers type, and the advice that it gets."""

import unicodedata

import pytest

AGENT = "agents:\n  - name: a\n    handler: handlers.hello.greet\n"
MODEL = "models:\n  smart:\n    provider: openai\n    model: m\n    base_url: http://localhost:1\n"
ODD_HANDLERS = """
class Plain:
    name: str

def plain(payload: Plain, ctx): ...
def swapped(ctx, payload): ...
"""


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (f"port: 80\n{AGENT}", "1:1: unknown key 'port'; it belongs under 'server'"),
        (f"```yaml\n{AGENT}```", "Markdown fence"),
        (f"server:\n  port: $PORT\n{AGENT}", "a variable is written ${NAME}"),
        (AGENT.replace("  ", "\xa0\xa0"), "2:1: this line is indented with no-break spaces"),
        (AGENT.replace("- ", "-"), "needs a space after its dash"),
        (AGENT.replace("- ", "  "), "begin each item with a dash"),
        (AGENT.replace(": ", ":"), "a colon and a space"),
        (AGENT.replace(": a", ": \u201ca\u201d"), "its quotes are curly"),
        (AGENT.replace("s.hello.", "s/hello.py:"), "did you mean 'handlers.hello.greet'?"),
        (AGENT.replace("s.hello.", "s\\hello."), "did you mean 'handlers.hello.greet'?"),
        (AGENT.replace("hello.greet", "odd.plain"), "Plain, the class of 'payload', is not an attrs class"),
        (AGENT.replace("hello.greet", "odd.swapped"), "takes ctx first"),
        (f"{AGENT}    peers: a, b", "write several as a list"),
        (f"{AGENT}    peers: all", 'everyone is written "*"'),
        (f"{AGENT}    tools: [a]", "did you mean 'peers'?"),
        (f"{AGENT}    description: @me", "starts with @ needs quotes"),
        (f"{AGENT}    description: 'it's'", "put quotes round the whole value"),
        (f"{AGENT}    payload: {{n: int = 5}}", "inline fields have no defaults"),
        (f"mcpServers: {{}}\n{AGENT}", "did you mean 'mcp'?"),
        (f"mcp: {{kit: {{command: python, args: [m.py]}}}}\n{AGENT}", "go in the list under 'command'"),
        (f"{MODEL}    temperature: 0.2\n{AGENT}", "it belongs under 'options'"),
        (f"{MODEL}agents: [{{name: a, model: smart, reasoning_effort: low}}]", "it belongs under 'options'"),
        (MODEL.replace("openai", "ollama") + AGENT, "write openai and give its base_url"),
        (MODEL.replace("openai", "openrouter") + AGENT, "write openai and give its base_url"),
        (MODEL.replace("openai", "antropic") + AGENT, "did you mean 'anthropic'?"),
        (f"limits: {{max_cost: $2.50}}\n{AGENT}", "leave out the $"),
        (f"{MODEL}agents: [{{name: a, model: gpt-5}}]", "must be an alias under 'models'"),
        ("agents: [{name: a, model: gpt-5}]", "must be an alias under 'models'"),
    ],
)
def test_a_common_typo_is_named(folder, text, advice):
    folder.write("handlers/odd.py", ODD_HANDLERS)
    assert advice in folder.mistake(text)


def test_the_mistakes_of_several_inline_fields_are_reported_together(folder):
    assert folder.mistakes(f"{AGENT}    payload: {{a: integer, b: str, c: boolean}}") == [
        "4:18: payload: a: unknown type 'integer'; did you mean 'int'?",
        "4:38: payload: c: unknown type 'boolean'; did you mean 'bool'?",
    ]


def test_a_root_is_found_however_its_accents_are_composed(folder):
    element = '<xs:element name="menù" type="xs:string"/>'
    folder.write("m.xsd", f'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema">{element}</xs:schema>')
    root = unicodedata.normalize("NFD", "menù")
    assert folder.agent(f"handler: handlers.hello.echo, schema: m.xsd, root: {root}").payload.name == "menù"
