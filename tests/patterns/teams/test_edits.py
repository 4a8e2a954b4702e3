"""What one member edits reaches the others, and a failure of git is never taken for no changes."""

import trio

from tests.patterns.teams.support import AGREE, TeamClient, git, repository, serving_teams, settings
from tests.support.server import serving
from xmlpipeline.patterns.teams.worktrees import TeamFiles

MEND = f"echo mended > login.py; echo new > né; {AGREE}"


async def test_the_next_member_gets_the_edits_of_one_that_does_not_commit(tmp_path):
    work = repository(tmp_path / "work", **{"login.py": "broken\n"})
    scripts = {"a": MEND, "b": 'echo "$(git show collab/$XMLPIPELINE_TEAM/a-1:login.py) <<DONE>>"'}
    async with serving_teams(tmp_path, scripts) as client:
        writer, reader = (await client.create("a", "b", useWorktrees=True))["agents"]
        result = (await client.until("completed"))["result"]
        assert (await client.feed("chat"))[1] == ("b-2", "team", "mended <<DONE>>")
    text = await client.input("b-2", 1)
    assert "> -broken\n> +mended\n" in text
    assert "> +++ b/né\n" in text
    assert (result["filesChanged"], "filesError" in result) == (["login.py", "né"], False)
    assert git(writer["worktreePath"], "status", "--porcelain") == ""
    assert git(work, "log", "--format=%an", writer["worktreeBranch"]).split() == ["a-1", "test"]
    assert git(work, "rev-parse", reader["worktreeBranch"]) == git(work, "rev-parse", "main")


async def test_a_stop_between_a_reply_and_its_commit_loses_no_edit_and_repeats_no_turn(tmp_path, monkeypatch):
    repository(tmp_path / "work", **{"login.py": "broken\n"})
    config = settings(tmp_path, {"a": MEND, "b": AGREE}, store=str(tmp_path / "journal.db"))
    reached = trio.Event()

    async def hang(files, name):
        reached.set()
        await trio.sleep_forever()

    with monkeypatch.context() as patch:
        patch.setattr(TeamFiles, "commit_turn", hang)
        async with serving(config, tmp_path) as server:
            client = TeamClient(server.http, tmp_path)
            await client.create("a", "b", useWorktrees=True)
            await reached.wait()
    async with serving(config, tmp_path):
        assert "> +mended" in await client.input("b-2", 1)
    assert not (client.out / "a-1.2").exists()


async def test_edits_that_git_cannot_commit_are_reported_to_all_and_kept(tmp_path):
    work = repository(tmp_path / "work", **{"login.py": "broken\n"})
    lock = f'touch "{work}/.git/refs/heads/collab/$XMLPIPELINE_TEAM/a-1.lock"'
    async with serving_teams(tmp_path, {"a": f"{lock}; {MEND}", "b": AGREE}) as client:
        writer, _ = (await client.create("a", "b", useWorktrees=True))["agents"]
        assert "The latest edits of a-1 may be missing" in await client.input("b-2", 1)
        assert "a-1: git update-ref" in (await client.feed("notice"))[0][2]
        result = (await client.disband())["result"]
    assert result["filesChanged"] == ["login.py", "né"]
    assert "git update-ref" in result["filesError"]
    assert await trio.Path(writer["worktreePath"], "login.py").read_text() == "mended\n"


async def test_a_repository_that_git_cannot_read_is_not_shown_as_unchanged(tmp_path):
    work = repository(tmp_path / "work", one="1\n")
    async with serving_teams(tmp_path, {"a": f"echo '[' >> {work}/.git/config; {MEND}"}) as client:
        for _ in ("broken during the work", "broken from the start"):
            await client.create("a")
            result = (await client.until("completed"))["result"]
            assert "bad config" in result["filesError"]
            assert [text for _, _, text in await client.feed("notice")] == [result["filesError"]]
