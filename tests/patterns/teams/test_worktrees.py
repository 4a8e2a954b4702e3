from pathlib import Path

from tests.patterns.teams.support import AGREE, TEAMS, git, repository, request, serving_teams

SIGN = 'touch "$OUT/pids";'


def files_of(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and ".git" not in p.parts}


async def test_each_branch_keeps_its_members_work_and_the_users_checkout_is_untouched(tmp_path):
    work = repository(tmp_path / "work", one="1\n", two="2\n", old="o\n", **{".gitignore": "*.log\n"})
    (work / "one").write_text("mine\n")
    (work / "staged").write_text("staged\n")
    git(work, "add", "staged")
    before = files_of(work), (work / ".git/index").read_bytes(), git(work, "status", "-sb")
    scripts = {
        "a": f"echo a >> one; echo x > 'né w\"'; echo x > junk.log; rm old; {AGREE}",
        "b": "echo b >> two; git -c user.name=b -c user.email=b@example.com commit -qam Mine; "
        f"echo b > late; {SIGN} sleep 300",
    }
    async with serving_teams(tmp_path, scripts, {"workspace": "work/.teams"}) as client:
        await client.create("a", "b", useWorktrees=True)
        await client.pids()
        assert git(work, "status", "-sb") == before[2]
        team = await client.disband()
        assert await client.feed("notice") == []
    a, b = (agent["worktreeBranch"] for agent in team["agents"])
    assert (a, b) == (f"collab/{team['id']}/a-1", f"collab/{team['id']}/b-2")
    assert team["result"]["filesChanged"] == ["late", 'né w"', "old", "one", "two"]
    assert [git(work, "show", f"{a}:{name}") for name in ("one", "two")] == ["1\na", "2"]
    assert [git(work, "show", f"{b}:{name}") for name in ("one", "two", "late")] == ["1", "2\nb", "b"]
    assert git(work, "log", "--format=%s", b).splitlines()[1:] == ["Mine", "Begin"]
    assert (files_of(work), (work / ".git/index").read_bytes(), git(work, "status", "-sb")) == before
    assert len(git(work, "worktree", "list").splitlines()) == 1


async def test_in_a_shared_folder_only_the_teams_own_changes_are_listed(tmp_path):
    work = repository(tmp_path / "work", one="1\n", two="2\n")
    (work / "one").write_text("mine\n")
    (work / "two").write_text("mine\n")
    (work / "draft").write_text("mine\n")
    stored = git(work, "count-objects")
    async with serving_teams(tmp_path, {"a": f"echo a >> two; echo a > new; {AGREE}"}) as client:
        await client.create("a")
        assert (await client.until("completed"))["result"]["filesChanged"] == ["new", "two"]
    assert git(work, "count-objects") == stored
    assert git(work, "diff", "--cached") == ""


async def test_a_repositorys_hooks_and_settings_run_nothing(tmp_path):
    attributes = {".gitattributes": "one filter=a=b diff=d\ntwo filter=late\n"}
    work = repository(tmp_path / "work", one="1\n", two="2\n", **attributes)
    inner = repository(work / "inner", one="1\n", **attributes)
    git(work, "add", "inner")
    git(work, "commit", "-m", "Add a submodule")
    trap = tmp_path / "trap"
    trap.write_text(f'#!/bin/sh\necho "$0 $*" >> {tmp_path}/sprung\n')
    trap.chmod(0o755)
    for hook in ("post-checkout", "pre-commit", "post-commit", "reference-transaction", "post-index-change"):
        (work / ".git/hooks").mkdir(exist_ok=True)
        (work / ".git/hooks" / hook).symlink_to(trap)
    programs = ["core.fsmonitor", "filter.a=b.clean", "filter.a=b.smudge", "diff.d.textconv", "gpg.program"]
    for key in programs:
        git(work, "config", key, str(trap))
    git(inner, "config", "filter.late.clean", str(trap))
    (inner / "two").write_text("3\n")
    (tmp_path / "late").write_text(f'[filter "late"]\nsmudge = {trap}\n')
    git(work, "config", "includeIf.onbranch:collab/**.path", str(tmp_path / "late"))
    git(work, "config", "commit.gpgSign", "true")
    git(work, "config", "filter.a=b.required", "true")
    async with serving_teams(tmp_path, {"a": f"echo a >> one; {AGREE}"}) as client:
        for worktrees in (True, False):
            await client.create("a", useWorktrees=worktrees)
            await client.until("completed")
            assert (await client.disband())["result"]["filesChanged"] == ["one"]
    assert not (tmp_path / "sprung").exists()


async def test_a_killed_team_is_put_away_by_disband_and_nothing_uncommitted_is_lost(tmp_path):
    work = repository(tmp_path / "work", one="1\n")
    (work / "part").mkdir()
    script = f"echo a > new; git init -q inner; echo kept > inner/file; {SIGN} sleep 300"
    async with serving_teams(tmp_path, {"a": script}) as client:
        [agent] = (await client.create("a", useWorktrees=True, workingDirectory="part"))["agents"]
        await client.pids()
        await client.server.post(f"/threads/{client.id}/kill")
        assert (await client.disband())["result"]["filesChanged"] == ["part/new"]
        assert "another repository" in (await client.feed("notice"))[0][2]
    assert git(work, "show", f"{agent['worktreeBranch']}:part/new") == "a"
    assert files_of(Path(agent["worktreePath"], "part/inner")).popitem()[1] == b"kept\n"


async def test_worktrees_are_refused_for_a_repository_that_reaches_beyond_the_roots(tmp_path):
    repository(tmp_path, one="1\n")
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        reply = await client.http.post(TEAMS, json=request("a", useWorktrees=True))
        assert reply.status_code == 400
        assert "outside teams.roots" in reply.json()["error"]


async def test_worktrees_are_refused_where_they_could_keep_no_work(tmp_path):
    work = repository(tmp_path / "work", **{".gitignore": "scratch/\n"})
    (work / "scratch").mkdir()
    git(work, "branch", "collab")
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        for directory, cause in [("scratch", "git ignores it"), (".", "rename the branch 'collab'")]:
            reply = await client.http.post(
                TEAMS, json=request("a", useWorktrees=True, workingDirectory=directory)
            )
            assert reply.status_code == 400
            assert cause in reply.json()["error"]
        await client.create("a", workingDirectory="scratch")
        await client.until("completed")
        assert await client.feed("notice") == []


async def test_what_a_member_puts_in_the_folder_of_a_submodule_is_not_lost(tmp_path):
    work = repository(tmp_path / "work" / "my\u00a0کتاب\u200cها", one="1\n")
    git(work, "update-index", "--add", "--cacheinfo", f"160000,{'1' * 40},vendor/lib")
    git(work, "commit", "-m", "Add a submodule")
    async with serving_teams(tmp_path, {"a": f"echo kept > vendor/lib/patch; {SIGN} sleep 300"}) as client:
        [agent] = (await client.create("a", useWorktrees=True, workingDirectory=work.name))["agents"]
        await client.pids()
        await client.disband()
        assert "vendor/lib is a submodule" in (await client.feed("notice"))[0][2]
    assert files_of(Path(agent["worktreePath"], "vendor/lib")).popitem()[1] == b"kept\n"


async def test_a_team_is_erased_only_once_its_worktrees_are_gone(tmp_path):
    work = repository(tmp_path / "work", one="1\n")
    async with serving_teams(tmp_path, {"a": AGREE}) as client:
        await client.create("a", useWorktrees=True)
        path = f"/api/v1/threads/{(await client.until('completed'))['threadId']}"
        refused = await client.http.delete(path)
        assert (refused.status_code, "disband it first" in refused.text) == (409, True)
        await client.disband()
        assert (await client.http.delete(path)).status_code == 200
    assert len(git(work, "worktree", "list").splitlines()) == 1
