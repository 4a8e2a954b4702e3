"""Workloads in which a person steps in."""

import attrs

from benchmarks.crash.client import Client
from benchmarks.crash.workloads.base import History, Thread, Workload, differs, fields, replies


class Approvals(Workload):
    """A function lets a message through, or holds it to be approved or denied."""

    async def act(self, client: Client) -> None:
        course = client.rng.choice(["small", "approve", "approve", "deny"])
        answer = await client.inject("guarded", next(client.numbers), course)
        self.threads[answer["thread_id"]] = course
        if course != "small":
            held, body = answer["message_id"], {"decision": course, "reason": "why not"}
            await client.steer(f"approval.{course}", held, f"/approvals/{held}", done=409, json=body)

    def faults_in(self, thread: Thread) -> list[str]:
        course = self.threads[thread["id"]]
        expected = {"small": [([1], "")], "approve": [([1], "why not")], "deny": []}[course]
        decisions = [decision["reason"] for decision in thread["decisions"]]
        return [
            *differs("its replies", fields(replies(thread), "counts", "token"), expected),
            *differs("its decisions", decisions, [] if course == "small" else ["why not"]),
            *differs("its messages", len(thread["messages"]), 1 + len(expected)),
        ]


class Cancels(Workload):
    """A step that waits for ever is cancelled, by a request or by the next inject, and leaves nothing."""

    async def act(self, client: Client) -> None:
        thread_id = (await client.inject("waiter", next(client.numbers), "wait"))["thread_id"]
        expected = self.threads[thread_id] = [("waiter", "dropped", "cancelled", [])]
        if client.rng.random() < 0.5:
            await client.steer("thread.cancel", thread_id, f"/threads/{thread_id}/cancel")
        else:
            await client.inject("waiter", next(client.numbers), thread_id=thread_id, if_busy="cancel")
            expected += [("waiter", "done", None, []), ("console", "done", None, [1])]

    def faults_in(self, thread: Thread) -> list[str]:
        found = fields(thread["messages"], "to", "status", "error", "counts")
        return differs("its messages", found, self.threads[thread["id"]])


@attrs.define
class Erasures(Workload):
    """A thread ends, and is erased."""

    erased: dict[str, str] = attrs.field(factory=dict)
    """By the id of each, a text that only it held."""

    async def act(self, client: Client) -> None:
        number = next(client.numbers)
        text = f"forget-{number}-please"
        thread_id = (await client.inject_and_wait("audit", number, text))["thread_id"]
        if number in client.repeated:  # After an erasure, a late copy would rightly start anew.
            self.threads[thread_id] = text
            return
        await client.steer("thread.erase", thread_id, f"/threads/{thread_id}", method="DELETE", done=404)
        self.erased[thread_id] = text

    def faults_in(self, thread: Thread) -> list[str]:
        return differs("its replies", fields(replies(thread), "token"), [(self.threads[thread["id"]],)])

    async def other_faults(self, client: Client, history: History) -> list[str]:
        files = history.journal.parent.glob(f"{history.journal.name}*") if history.journal else ()
        stored, faults = b"".join(file.read_bytes() for file in files), []
        for thread_id, text in self.erased.items():
            if (await client.request("GET", f"/threads/{thread_id}")).status_code != 404:
                faults.append(f"the erased thread {thread_id} is back")
            if text.encode() in stored:
                faults.append(f"the text of the erased thread {thread_id} is in the journal's files")
        return faults
