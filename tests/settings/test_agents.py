import pytest

from xmlpipeline.errors import Invalid

MODELS = "models: {smart: {provider: openai, model: m, base_url: 'http://localhost/v1'}}\n"
ECHO = "handler: handlers.hello.echo"
GREET = "handler: handlers.hello.greet"
XSD = """
<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema">
  <xs:element name="note" type="xs:string"/>
  <xs:element name="order"><xs:complexType><xs:sequence>
    <xs:element name="count" type="xs:int"/>
  </xs:sequence></xs:complexType></xs:element>
</xs:schema>
"""


def test_the_handlers_annotation_gives_the_payload(folder):
    agent = folder.agent(GREET)
    assert agent.payload_class == "handlers.hello.Greeting"
    assert isinstance(agent.payload.from_json({"name": "Dan"}).value, agent.handler.__globals__["Greeting"])


def test_only_the_first_annotation_has_to_resolve(folder):
    source = """
        from __future__ import annotations
        from handlers.hello import Greeting

        def greet(payload: Greeting, ctx: OnlyForTypeCheckers): ...
        def lost(payload: Missing, ctx): ...

        class Greeter:
            def __call__(self, payload: Greeting, ctx): ...

        instance = Greeter()
    """
    folder.write("later.py", source)
    assert folder.agent("handler: later.greet").payload.name == "Greeting"
    assert folder.agent("handler: later.instance").payload.name == "Greeting"
    assert "'Missing' is not defined" in folder.mistake("agents: [{name: a, handler: later.lost}]")


def test_inline_types_are_named_for_their_agent(folder):
    keys = 'payload: {question: str, max_words: int?, topics: "list[str]?"}, reply: {answer: str}'
    [agent] = folder.load(f"agents: [{{name: deep-researcher, {ECHO}, {keys}}}]").agents
    assert (agent.payload.name, agent.payload.ref) == ("DeepResearcher", "deep-researcher/payload")
    assert (agent.reply.name, agent.reply.ref) == ("DeepResearcherReply", "deep-researcher/reply")
    with pytest.raises(Invalid):
        agent.payload.from_json({"question": "why", "max_words": "many"})


def test_a_wrong_inline_type_is_reported_on_its_own_line(folder):
    text = f"agents:\n- name: a\n  {ECHO}\n  payload:\n    good: str\n    inner:\n      bad: strr\n"
    assert folder.mistake(text).startswith("7:12: payload: ")


def test_an_xsd_is_found_beside_the_file(folder):
    xsd = folder.write("schemas/order.xsd", XSD)
    spec = folder.load(f"agents: [{{name: a, {ECHO}, schema: schemas/order.xsd, root: order}}]")
    assert spec.agents[0].payload.from_xml("<order><count>2</count></order>").value == {"count": 2}
    assert xsd in spec.sources
    folder.write("schemas/order.xsd", "<broken")
    assert ": schema: " in folder.mistake()


def test_a_model_agent_takes_text_and_keeps_its_prompt_as_written(folder):
    prompt = 'Say {"a": 1}, a lone { and ${x}'
    [agent] = folder.load(f"{MODELS}agents:\n- name: a\n  model: smart\n  prompt: '{prompt}'").agents
    assert (agent.is_agent, agent.handler, agent.driven_by.prompt) == (True, None, prompt)
    assert agent.timeout == 3600
    assert agent.payload.from_json({"text": "hi"}).value == {"text": "hi"}


def test_peers_may_be_agents_the_console_everyone_or_mcp_tools(folder):
    peers = ("b", "console", "files", "files.*", "files.read", "*")
    spec = folder.load(f"""
        mcp: {{files: {{command: [serve-files]}}}}
        agents:
          - {{name: a, {GREET}, peers: {list(peers)}}}
          - {{name: b, {GREET}, peers: "*"}}
    """)
    assert [agent.peers for agent in spec.agents] == [peers, ("*",)]


@pytest.mark.parametrize(
    "name", ["no", "1.10", "3d", "заказы", "注文", "हिन्दी", "ሰላም", "x²", "𠮷", "a.b_c-d"]
)
def test_names_may_be_in_any_script(folder, name):
    [agent] = folder.load(f"agents: [{{name: {name}, {ECHO}, payload: {{n: int}}}}]").agents
    assert agent.name == name
    assert agent.payload.from_xml(agent.payload.check({"n": 1}).xml).value == {"n": 1}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (GREET, "the key 'name' is missing"),
        (f"nmae: a, {GREET}", "did you mean 'name'?"),
        (f"name: a/1, {GREET}", "cannot hold '/'"),
        (f"name: console, {GREET}", "the world outside"),
        (f"name: system.a, {GREET}", "built-in agents"),
        (f"name: two words, {GREET}", "with no spaces"),
        (f"name: .., {GREET}", "letters, digits"),
        (f"name: files.read, {GREET}", "taken by the MCP server 'files'"),
        ("name: a", "a 'handler' or a 'model'"),
        ("name: a, handlr: handlers.hello.greet", "did you mean 'handler'?"),
        ("name: a, model: SMART", "did you mean 'smart'?"),
        ("name: a, model: smrt", "unknown model 'smrt'; did you mean 'smart'?"),
        (f"name: a, {GREET}, model: smart", "cannot both be given"),
        (f"name: a, {ECHO}", "this agent has no payload"),
        (f"name: a, {ECHO}, payload: {{}}, payload_class: handlers.hello.Greeting", "cannot both be given"),
        (f"name: a, {ECHO}, payload_class: handlers.hello.greet", "not an attrs class, a dataclass"),
        (f"name: a, {ECHO}, schema: none.xsd", "there is no file"),
        (f"name: a, {GREET}, root: order", "needs 'schema'"),
        (f"name: a, {GREET}, peers: [a/1]", "name the agent alone"),
        (f"name: a, {GREET}, peers: [fils.read]", "did you mean 'files'?"),
        (f"name: a, {GREET}, approval: maybe", "expected true, false or the dotted name"),
        ("name: a, handler: greet", "a module and a name in it"),
        ("name: a, handler: handler.hello.greet", "did you mean 'handlers'?"),
        ("name: a, handler: handlers.helo.greet", "did you mean 'hello'?"),
        ("name: a, handler: handlers.hello.gret", "did you mean 'greet'?"),
        ("name: a, handler: handlers.hello", "is a module"),
        ("name: a, handler: handlers.hello.Greeting", "not a class"),
        ("name: a, handler: odd.lonely", "called with (payload, ctx), but this one takes (payload)"),
        ("name: a, handler: odd.streams", "cannot yield"),
    ],
)
def test_a_wrong_agent_is_one_mistake(folder, keys, expected):
    folder.write("odd.py", "def lonely(payload): ...\nasync def streams(payload, ctx): yield")
    text = f"{MODELS}mcp: {{files: {{command: [serve-files]}}}}\nagents: [{{{keys}}}]"
    assert expected in folder.mistake(text)


def test_one_mistake_in_an_agent_hides_no_other_and_causes_none(folder):
    mistakes = folder.mistakes(f"""
        agents:
          - name: a
            timeout: soon
            payload: {{n: itn}}
          - {{name: b, {GREET}, peers: [a]}}
          - {{name: b, {GREET}}}
    """)
    assert [mistake.partition(":")[0] for mistake in mistakes] == ["2", "3", "4", "6"]
    assert "already declared on line 5" in mistakes[-1]
