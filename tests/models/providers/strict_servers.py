"""Servers that reason, stream and refuse as each provider's does, by its manual and its known error texts.

The model behind them calls `tool` whenever a user has just spoken, and otherwise gives `answer`.
"""

import hashlib
import json
import re
from functools import reduce
from itertools import count, pairwise
from operator import getitem

from tests.models.raw_server import STREAM, RawServer, delta, event, whole

ARGUMENTS = '{"a":1,  "b":2}'


class Refused(Exception):
    def __init__(self, message, status=400):
        self.status = status
        self.body = {"error": {"message": message}} if isinstance(message, str) else message


def require(condition, message, status=400):
    if not condition:
        raise Refused(message, status)


def signature(*prefix):
    return hashlib.sha256(json.dumps(prefix, sort_keys=True).encode()).hexdigest()


def nodes(schema):
    yield schema
    inner = [*schema.get("properties", {}).values(), *schema.get("$defs", {}).values()]
    for each in (*inner, *schema.get("anyOf", ()), *filter(None, [schema.get("items")])):
        yield from nodes(each)


def check_strict(form):
    require(re.fullmatch(r"[\w-]{1,64}", form["name"]), "Invalid 'response_format.json_schema.name'.")
    invalid = "Invalid schema for response_format"
    require(form["schema"].get("type") == "object" and "anyOf" not in form["schema"], f"{invalid}: the root.")
    for node in nodes(form["schema"]):
        require(is_closed(node), f"{invalid}: 'additionalProperties' must be false.")
        require(set(node.get("required", ())) == set(node.get("properties", ())), f"{invalid}: 'required'.")
        require("$ref" not in node or len(node) == 1, f"{invalid}: $ref cannot have keywords.")
        require(not {"default", "oneOf", "allOf", "not", "if"} & node.keys(), f"{invalid}.")


def check_claude_schema(schema):
    invalid = "output_config.format.schema: Invalid schema"
    bounds = {"minimum", "maximum", "multipleOf", "minLength", "maxLength", "maxItems"}
    for node in nodes(schema):
        require(is_closed(node) and not {*bounds, "oneOf", "not"} & node.keys(), invalid)
        require(node.get("minItems", 0) <= 1, invalid)
        require("anyOf" not in node or not {"type", "properties"} & node.keys(), invalid)
        require(not any(isinstance(value, list | dict) for value in node.get("enum", ())), invalid)
    require(not is_recursive(schema, schema), invalid)


def is_closed(node):
    is_object = "properties" in node or "object" in node.get("type", ())
    return not is_object or node.get("additionalProperties") is False


def is_recursive(schema, root, followed=("#",)):
    references = [node["$ref"] for node in nodes({**schema, "$defs": {}}) if "$ref" in node]
    return any(
        each in followed or is_recursive(reduce(getitem, each.split("/")[1:], root), root, (*followed, each))
        for each in references
    )


class StrictServer(RawServer):
    provider = "openai"
    root = "/v1"

    def __init__(self):
        super().__init__()
        self.answer = '{"sum": 3}'
        self.tool, self.arguments = "add", ARGUMENTS
        self.refusals = []
        self.accepted = []
        """The body of each request that was not refused."""
        self.written = []
        """Each reply, in the form in which it is wanted back."""
        self.numbers = count(1)

    def alias(self, **settings):
        return super().alias(self.provider, **{"base_url": self.url + self.root, **settings})

    async def _read_request(self, stream):
        if not await super()._read_request(stream):
            return False
        line, *fields = self.heads[-1].split("\r\n")
        self.headers = {name.lower(): value for name, value in (field.split(": ", 1) for field in fields)}
        try:
            require(line.split()[1].startswith(self.root), "Not found", 404)
            self.responses.append([b"".join(self.reply(line.split()[1][len(self.root) :], self.bodies[-1]))])
            self.accepted.append(self.bodies[-1])
        except Refused as refused:
            self.refusals.append(refused.body)
            self.responses.append(whole(refused.status, refused.body))
        return True


class Chat(StrictServer):
    """What all servers of chat completions have in common."""

    def reply(self, path, body):
        require(path == "/chat/completions", "Not found", 404)
        messages = body["messages"]
        called = [call["id"] for message in messages for call in message.get("tool_calls", ())]
        require(
            called == [m["tool_call_id"] for m in messages if m["role"] == "tool"], "A call has no result."
        )
        self.check(body, [message for message in messages if message["role"] == "assistant"])
        message = {"role": "assistant", "content": self.answer}
        if self.may_call(body) and messages[-1]["role"] == "user":
            function = {"name": self.tool, "arguments": self.arguments}
            call = {"id": self.call_id(next(self.numbers)), "type": "function", "function": function}
            message = {"role": "assistant", "content": "", "tool_calls": [call]}
        content, pieces = message["content"], self.reason(message, body)
        self.written.append(message)
        calls = [delta(tool_calls=[{"index": 0, **call}]) for call in message.get("tool_calls", ())]
        usage = event({"choices": [], "usage": {"prompt_tokens": 10, "completion_tokens": 5}})
        end = [delta("tool_calls" if calls else "stop"), usage, b"data: [DONE]\n\n"]
        return [STREAM, *(delta(**piece) for piece in pieces), delta(content=content), *calls, *end]

    def may_call(self, body):
        return "tools" in body

    def call_id(self, number):
        return f"call_{number}"

    def check(self, body, own):
        pass

    def reason(self, message, body):
        """Add reasoning to the message, and return the deltas in which it is streamed."""
        return []


class OpenAI(Chat):
    """With a model that takes tools only on the Responses API."""

    def check(self, body, own):
        require(
            "max_tokens" not in body,
            "Unsupported parameter: 'max_tokens' is not supported. Use 'max_completion_tokens' instead.",
        )
        require("tools" not in body, "To use function tools, use /v1/responses or set reasoning_effort.")
        if "response_format" in body:
            check_strict(body["response_format"]["json_schema"])

    def reply(self, path, body):
        if path != "/responses":
            return super().reply(path, body)
        for key in ("messages", "max_tokens", "reasoning_effort", "response_format", "cache_control"):
            require(key not in body, f"Unknown parameter: '{key}'.")
        require(body["store"] is False, "This organization keeps no data, so `store` must be false.")
        if "format" in body.get("text", ()):
            check_strict(body["text"]["format"])
        for tool in body.get("tools", ()):
            if tool.get("strict", True):
                check_strict({"name": tool["name"], "schema": tool["parameters"]})
        self.check_items(body["input"])
        number = next(self.numbers)
        thought = {"type": "reasoning", "id": f"rs_{number}", "summary": []}
        if "reasoning.encrypted_content" in body.get("include", ()):
            thought["encrypted_content"] = signature(thought["id"])
        text = [{"type": "output_text", "text": self.answer, "annotations": []}]
        item = {"type": "message", "role": "assistant", "phase": "final_answer", "content": text}
        pieces = [{"type": "response.output_text.delta", "delta": self.answer}]
        if "tools" in body and body["input"][-1].get("role") == "user":
            item = {
                "type": "function_call",
                "call_id": f"call_{number}",
                "name": self.tool,
                "arguments": self.arguments,
            }
            pieces = []
        items = [thought, {"id": f"item_{number}", **item}]
        self.written += items
        response = {"output": items, "usage": {"input_tokens": 10, "output_tokens": 5}}
        events = [
            {"type": "response.output_item.added", "item": {**thought, "encrypted_content": "half"}},
            *pieces,
            *({"type": "response.output_item.done", "item": each} for each in items),
            {"type": "response.completed", "response": response},
        ]
        return [STREAM, *map(event, events)]

    def check_items(self, items):
        calls, results = (
            [item["call_id"] for item in items if item.get("type") == kind]
            for kind in ("function_call", "function_call_output")
        )
        require(calls == results, "No tool output found for function call.")
        for before, item in pairwise([{}, *items]):
            if item.get("type") == "reasoning":
                require("encrypted_content" in item, f"Item with id '{item['id']}' not found.", 404)
                sound = item["encrypted_content"] == signature(item["id"])
                require(sound, "The encrypted content for the item could not be verified.")
            elif "id" in item:
                wanted = item["id"].replace("item", "rs")
                require(
                    before.get("id") == wanted, "Item was provided without its required 'reasoning' item."
                )


class Azure(OpenAI):
    root = "/openai/v1"

    def reply(self, path, body):
        require("api-key" in self.headers and "authorization" not in self.headers, "Access denied.", 401)
        return super().reply(path, body)


class Gemini(Chat):
    root = "/v1beta/openai"

    def check(self, body, own):
        for key in ("prompt_cache_key", "cache_control", "store"):
            require(key not in body, f'Invalid JSON payload received. Unknown name "{key}".')
        asked = max(index for index, message in enumerate(body["messages"]) if message["role"] == "user")
        for call in (m["tool_calls"][0] for m in body["messages"][asked:] if "tool_calls" in m):
            given = call.get("extra_content", {}).get("google", {}).get("thought_signature")
            missing = "Function call is missing a thought_signature in functionCall parts."
            require(given, [{"error": {"message": missing}}])
            require(given in (signature(call["id"]), "skip_thought_signature_validator"), "Corrupted.")

    def reason(self, message, body):
        for call in message.get("tool_calls", ()):
            call["extra_content"] = {"google": {"thought_signature": signature(call["id"])}}
        return []


class DeepSeek(Chat):
    root = ""

    def check(self, body, own):
        require("response_format" not in body, "This response_format type is unavailable now")
        require(
            "tools" not in body or all(message.get("reasoning_content") for message in own),
            "The `reasoning_content` in the thinking mode must be passed back to the API.",
        )

    def reason(self, message, body):
        message["reasoning_content"] = "Let me see."
        return [{"reasoning_content": "Let me"}, {"reasoning_content": " see.", "content": None}]


class OpenRouter(Chat):
    """With Claude behind it."""

    root = "/api/v1"

    def check(self, body, own):
        for index, message in enumerate(body["messages"]):
            for detail in message.get("reasoning_details", ()):
                raw = "Invalid `signature` in `thinking` block"
                refusal = {"error": {"message": "Provider returned error", "metadata": {"raw": raw}}}
                require(detail.get("signature") == self.sign(body, index, detail["text"]), refusal)

    def sign(self, body, end, text):
        return signature(body.get("tools"), body["messages"][:end], text)

    def reason(self, message, body):
        kind = {"type": "reasoning.text", "format": "anthropic-claude-v1", "index": 0}
        signed = {**kind, "signature": self.sign(body, len(body["messages"]), "Let me see.")}
        message.update(reasoning="Let me see.", reasoning_details=[{**signed, "text": "Let me see."}])
        pieces = [{"reasoning": t, "reasoning_details": [{**kind, "text": t}]} for t in ("Let me", " see.")]
        return [*pieces, {"reasoning_details": [signed]}]


class Mistral(Chat):
    def check(self, body, own):
        known = {"model", "messages", "tools", "stream", "max_tokens", "response_format", "reasoning_effort"}
        known |= {"temperature", "top_p", "stop", "tool_choice", "parallel_tool_calls", "prompt_cache_key"}
        extra = [["body", key] for key in body.keys() - known]
        extra += [["messages", key] for m in own for key in m.keys() - {"role", "content", "tool_calls"}]
        detail = [{"type": "extra_forbidden", "loc": place} for place in extra]
        require(not extra, {"message": {"detail": detail}}, 422)
        require(
            all(message["content"] or message.get("tool_calls") for message in own),
            "Assistant message must have either content or tool_calls, but not none.",
        )
        require(body["messages"][-1]["role"] in ("user", "tool"), "Expected last role User or Tool")
        for before, message in pairwise(body["messages"]):
            in_order = (before["role"], message["role"]) != ("tool", "user")
            require(in_order, "Unexpected role 'user' after role 'tool'")
            for given in (call["id"] for call in message.get("tool_calls", ())):
                short = re.fullmatch("[A-Za-z0-9]{9}", given)
                require(short, f"Tool call id was {given} but must be a-z, A-Z, 0-9, with a length of 9.")

    def call_id(self, number):
        return f"{number:09}"

    def reason(self, message, body):
        def thinking(text, **fields):
            return [{"type": "thinking", "thinking": [{"type": "text", "text": text}], **fields}]

        said = [{"type": "text", "text": message["content"]}] if message["content"] else []
        message["content"] = thinking("Let me see.", signature="signed") + said
        return [{"content": thinking("Let me")}, {"content": thinking(" see.", signature="signed")}]


class Local(Chat):
    """Ollama and vLLM. A response format binds every token, so the model cannot call a tool."""

    def may_call(self, body):
        return "tools" in body and "response_format" not in body

    def call_id(self, number):
        return f"functions.add:{number}"

    def reason(self, message, body):
        message["reasoning"] = "Let me see."
        return [{"reasoning": "Let me"}, {"reasoning": " see."}]


class Anthropic(StrictServer):
    provider = "anthropic"
    root = ""
    key = "the signing key"

    def reply(self, path, body):
        require(path == "/v1/messages", "Not found", 404)
        self.check(body)
        blocks = [{"type": "text", "text": self.answer}]
        if "tools" in body and body["messages"][-1]["content"][-1]["type"] == "text":
            call = {"type": "tool_use", "id": f"toolu_{next(self.numbers)}", "name": self.tool}
            blocks = [{"type": "text", "text": "One moment."}, {**call, "input": json.loads(self.arguments)}]
        content = []
        for block in blocks:
            signed = self.sign(body, len(body["messages"]), content)
            content += [{"type": "thinking", "thinking": "Hm", "signature": signed}, block]
        self.written.append({"role": "assistant", "content": content})
        stop = {"stop_reason": "tool_use" if len(blocks) > 1 else "end_turn"}
        events = [
            {"type": "message_start", "message": {"usage": {"input_tokens": 10}}},
            *(each for index, block in enumerate(content) for each in self.streamed(index, block)),
            {"type": "message_delta", "delta": stop, "usage": {"output_tokens": 5}},
        ]
        return [STREAM, *map(event, events)]

    def streamed(self, index, block):
        field = {"tool_use": "input"}.get(block["type"], block["type"])
        empty = {**block, field: {} if field == "input" else ""} | (
            {"signature": ""} if field == "thinking" else {}
        )
        yield {"type": "content_block_start", "index": index, "content_block": empty}
        pieces = [
            {"type": f"{name}_delta", name: block[name]} for name in (field, "signature") if name in block
        ]
        if field == "input":
            pieces = [
                {"type": "input_json_delta", "partial_json": t}
                for t in (self.arguments[:4], self.arguments[4:])
            ]
        yield from ({"type": "content_block_delta", "index": index, "delta": piece} for piece in pieces)

    def sign(self, body, end, blocks):
        return signature(self.key, body.get("system"), body.get("tools"), body["messages"][:end], blocks)

    def check(self, body):
        require(
            body["messages"][0]["role"] == body["messages"][-1]["role"] == "user", "Roles are out of order."
        )
        require(json.dumps(body).count('"cache_control"') <= 4, "A maximum of 4 blocks may be cached.")
        check_claude_schema(body.get("output_config", {}).get("format", {}).get("schema", {}))
        for before, (index, message) in zip(
            [{}, *body["messages"]], enumerate(body["messages"]), strict=False
        ):
            called = [block["id"] for block in before.get("content", ()) if block["type"] == "tool_use"]
            answered = [block.get("tool_use_id") for block in message["content"][: len(called)]]
            require(called == answered, "`tool_use` ids were found without `tool_result` blocks after.")
            for place, block in enumerate(message["content"]):
                require(block.get("text", "x").strip(), "text content blocks must be non-empty")
                require(
                    re.fullmatch(r"[\w-]+", block.get("id", "x")), "tool_use.id: String should match pattern"
                )
                if block["type"] == "thinking":
                    sound = block["signature"] == self.sign(body, index, message["content"][:place])
                    require(sound, "Invalid `signature` in `thinking` block.")


SERVERS = {
    "openai": OpenAI,
    "azure": Azure,
    "anthropic": Anthropic,
    "gemini": Gemini,
    "openrouter": OpenRouter,
    "deepseek": DeepSeek,
    "mistral": Mistral,
    "ollama": Local,
    "vllm": Local,
}
