"""Dead letters are the same at every node, whichever owns their thread."""

import json

from tests.cluster.rig import node, nodes, refusal, said, start_on
from tests.support.dead_letters import at_rest, ids, letters, organism, start
from tests.support.server import ServerProcess


async def test_a_node_that_does_not_own_the_thread_retries_by_id_and_dismisses(store):
    async with nodes(store, "ab", lambda name: organism()) as (a, b), a.socket() as socket:
        thread_id = await start_on(b, "b", "copes_then_waits", "fails")
        await at_rest(a, thread_id)
        thread = await start(a, "relays fails", thread_id=thread_id)
        assert letters(thread) == [("fails", True), ("relays", False), ("fails", False)]
        handled, asker, cause = ids(thread, "relays", "fails")
        path = f"/threads/{thread_id}"

        code, text = await refusal(a, f"{path}/retry", {"message_ids": [cause]})
        assert code == 409 and asker in text
        assert (await refusal(a, f"{path}/dismiss", {"message_ids": ["nope"]}))[0] == 404
        assert (await a.post(f"{path}/retry", {"message_ids": [handled]}))["message_ids"] == [handled]
        assert [(await at_rest(server, thread_id))["dead_letters"] for server in (a, b)] == [2, 2]
        assert (await a.post(f"{path}/dismiss", {"message_ids": [asker]}))["message_ids"] == [asker, cause]
        assert (await socket.until(event="dead_letters_dismissed"))["message_ids"] == [asker, cause]
        assert [(await server.get(path))["dead_letters"] for server in (a, b)] == [0, 0]
        assert (await refusal(a, f"{path}/retry"))[0] == 409
        await a.post(f"{path}/signals/go", {"value": "went"})
        assert await said(a, thread_id) == ["mended", "went"]


async def test_the_letters_of_a_node_that_was_killed_are_as_they_were_at_the_one_that_takes_over(
    store, tmp_path
):
    file = tmp_path / "organism.yaml"
    file.write_text(json.dumps(organism(cluster={"lease": "1s"})))
    with ServerProcess(file, store, arguments=["--node", "a"]) as process:
        async with process.connected() as a:
            thread = await start(a, "copes_then_waits relays fails")
            thread = await start(a, "fails", thread_id=thread["id"])
    async with node(store, "b", file) as b:
        path = f"/threads/{thread['id']}"
        after = await at_rest(b, thread["id"])
        assert (letters(after), after["dead_letters"]) == (
            [("relays", True), ("fails", True), ("fails", False)],
            1,
        )
        *handled, unhandled = ids(thread, "relays", "fails")
        assert (await b.post(f"{path}/retry"))["message_ids"] == [unhandled]
        await b.post(f"{path}/signals/go", {"value": "went"})
        assert sorted(await said(b, thread["id"])) == ["mended", "went"]
        assert letters(await b.get(path)) == [("relays", True), ("fails", True)]
        assert (await b.post(f"{path}/dismiss"))["message_ids"] == handled
