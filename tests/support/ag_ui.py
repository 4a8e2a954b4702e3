"""An AG-UI client for tests. It checks each event with the protocol's own types and rules of order."""

from contextlib import asynccontextmanager
from itertools import count

from ag_ui.core import Event, RunAgentInput
from pydantic import TypeAdapter

_EVENT = TypeAdapter(Event)
_NUMBERS = count(1)


class Chat:
    """Holds `messages` as a front end does, over any number of runs."""

    def __init__(self, server, agent, key="chat", headers=None):
        self.server, self.agent, self.key, self.headers = server, agent, key, headers
        self.messages = []

    @property
    def texts(self):
        return [message["content"] for message in self.messages]

    def body(self, text=None, run_id=None):
        if text is not None:
            self.messages.append({"id": f"m{next(_NUMBERS)}", "role": "user", "content": text})
        body = {"threadId": self.key, "runId": run_id or f"r{next(_NUMBERS)}", "messages": self.messages}
        body |= {"state": {}, "tools": [], "context": [], "forwardedProps": {}, "protocolVersion": "1.0"}
        RunAgentInput.model_validate(body)
        return body

    @asynccontextmanager
    async def running(self, text=None, run_id=None, **query):
        path, body = f"/api/v1/agents/{self.agent}/ag-ui", self.body(text, run_id)
        async with self.server.events(path, "POST", json=body, headers=self.headers, params=query) as reader:
            run = Run(self, reader)
            started = await run.until("RUN_STARTED")
            assert (started["threadId"], started["runId"]) == (body["threadId"], body["runId"])
            run.thread_id = started["metadata"].get("thread_id")
            yield run

    async def say(self, text=None, run_id=None, **query):
        async with self.running(text, run_id, **query) as run:
            await run.end()
        return run


class Run:
    def __init__(self, chat, reader):
        self.events = []
        self.open = set()
        """The messages and steps that have begun and not ended."""
        self.thread_id = None
        self._chat, self._reader = chat, reader

    @property
    def types(self):
        return [event["type"] for event in self.events]

    @property
    def last(self):
        return self.events[-1]

    async def until(self, *types):
        while True:
            self.apply(event := await self._reader.receive())
            assert (event["type"] == "RUN_STARTED") == (len(self.events) == 1)
            if event["type"] in types:
                return event

    async def end(self):
        last = await self.until("RUN_FINISHED", "RUN_ERROR")
        assert self.open == set()
        assert (await self._reader.rest())[-1] is last
        return last

    def apply(self, event):
        assert not _EVENT.validate_python(event).model_extra
        self.events.append(event)
        held = {message["id"]: message for message in self._chat.messages}
        match event:
            case {"type": "TEXT_MESSAGE_START", "messageId": id_, "role": role, "name": name}:
                assert id_ not in held
                self.open.add(id_)
                self._chat.messages.append({"id": id_, "role": role, "name": name, "content": ""})
            case {"type": "TEXT_MESSAGE_CONTENT", "messageId": id_, "delta": delta}:
                assert id_ in self.open
                held[id_]["content"] += delta
            case {"type": "STEP_STARTED", "stepName": name}:
                self.open.add(name)
            case {"type": "TEXT_MESSAGE_END", "messageId": name} | {
                "type": "STEP_FINISHED",
                "stepName": name,
            }:
                self.open.remove(name)
            case {"type": "MESSAGES_SNAPSHOT", "messages": messages}:
                # As the official client does: known ids stay in their places, and new ones are appended.
                new = {message["id"]: dict(message) for message in messages}
                order = [*(id_ for id_ in held if id_ in new), *(id_ for id_ in new if id_ not in held)]
                assert order == [message["id"] for message in messages]
                self._chat.messages = [new[id_] for id_ in order]
