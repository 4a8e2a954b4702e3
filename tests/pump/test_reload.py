import sys

import pytest

from tests.support.kernel import ended, in_state, said, until, with_status
from xmlpipeline import ConfigError, Refusal, open_organism

CODE = """
async def answer(payload, ctx):
    if payload.text == "wait":
        await ctx.wait_for("go")
    return {{"text": version()}}

def version():
    return "{version}"
"""


@pytest.fixture
def write(tmp_path):
    def write(version, **agents):
        (tmp_path / "code_under_reload.py").write_text(CODE.format(version=version))
        lines = [
            f"  - {{name: {n}, handler: code_under_reload.answer, {rest}}}" for n, rest in agents.items()
        ]
        (tmp_path / "organism.yaml").write_text("\n".join(["agents:", *lines]))
        return tmp_path / "organism.yaml"

    return write


TEXT = "payload: {text: str}"


async def test_a_running_step_ends_on_the_old_code_and_its_mailbox_goes_on_with_the_new(store, write):
    async with open_organism(write("v1", a=TEXT, old=TEXT), store=store) as organism:
        thread = (await organism.inject("a", {"text": "wait"}, wait=0)).thread_id
        await organism.inject("a", {"text": ""}, thread_id=thread, wait=0)
        await in_state(organism, "a", "waiting")
        write("v2", a=f"{TEXT}, concurrency: 2", new=TEXT)
        changes = await organism.reload()
        assert (changes.added, changes.removed, changes.changed) == (["new"], ["old"], ["a"])
        assert changes.sources_changed
        await organism.pump.signal(thread, "go", None)
        await ended(organism, thread)
        assert await said(organism, thread) == ["v1", "v2"]


async def test_a_broken_file_changes_nothing(store, write):
    async with open_organism(write("v1", a=TEXT), store=store) as organism:
        write("v2", a=f"{TEXT}, peer: [a]")
        with pytest.raises(ConfigError, match="peers"):
            await organism.reload()
        assert (await organism.inject("a", {"text": ""})).replies == [{"text": "v1"}]


async def test_queued_mail_comes_under_the_new_rules_even_while_its_agent_is_paused(store, write):
    names = ("gone", "stricter", "guarded")
    async with open_organism(write("v1", **dict.fromkeys(names, TEXT)), store=store) as organism:
        for name in names:
            await organism.pump.pause(name)
            thread = (await organism.inject(name, {"text": ""}, wait=0)).thread_id
        write("v2", stricter="payload: {text: str, n: int}", guarded=f"{TEXT}, approval: true")
        await organism.reload()
        gone, stricter = await with_status(organism, "failed")
        assert "no longer in the organism" in gone.progress.error
        assert "no longer fits" in stricter.progress.error
        await organism.pump.resume("guarded")
        [held] = await with_status(organism, "held")
        await organism.pump.decide(held.id, "approve")
        assert await until(lambda: said(organism, thread)) == ["v2"]


async def test_code_that_loaded_but_was_not_taken_up_is_not_found_by_name(write):
    async with open_organism(write("v1", a=TEXT), store="memory") as organism:
        file = write("v2", a=TEXT)
        agents, code = file.read_text(), file.with_name("code_under_reload.py")
        code.write_text(f"{code.read_text()}\ndef broken():\n    raise OSError('down')\n    yield\n")
        file.write_text(f"{agents}\nresources: {{db: code_under_reload.broken}}")
        with pytest.raises(Refusal, match="down"):
            await organism.reload()
        assert sys.modules["code_under_reload"].version() == "v1"
        file.write_text(agents)
        await organism.reload()
        assert sys.modules["code_under_reload"].version() == "v2"
