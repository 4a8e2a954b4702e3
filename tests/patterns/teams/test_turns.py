import random

import attrs
import pytest

from xmlpipeline.patterns.teams.feed import FeedMessage
from xmlpipeline.patterns.teams.prompts import (
    MAX_HISTORY,
    MAX_PATCHES,
    describe_files,
    sort_mail,
    turn_prompt,
)
from xmlpipeline.patterns.teams.records import HistoryStart, Member, MemberState, TeamSpec, TeamState, Turn
from xmlpipeline.patterns.teams.turns import Reply, TurnScheduler
from xmlpipeline.patterns.teams.workspace import Site

NAMES = ["a-1", "a-2", "a-10"]


def scheduler_of(phase_times=(), feed_mode="live"):
    spec = TeamSpec(
        id="t", name="t", description="Mend it", members=[Member(n, "a", "worker", "local") for n in NAMES],
        lead="a-1", feed_mode=feed_mode, worktrees=False, phase_times=list(phase_times), node="local",
        site=Site("/", "/", None), created_by="user", created_at=0,
    )  # fmt: skip
    scheduler = TurnScheduler(spec, TeamState(seats={name: MemberState() for name in NAMES}))
    scheduler.begin(0)
    return scheduler


def prompt(spec, turn, feed):
    return turn_prompt(spec, turn, sort_mail(spec, turn, feed, HistoryStart()))


def test_a_pause_stops_the_clock_of_a_phase():
    scheduler = scheduler_of([10, 10, 10])
    scheduler.set_paused(True, 4)
    scheduler.advance(500, 100)
    assert scheduler.turns == []
    scheduler.set_paused(False, 1000)
    scheduler.advance(1005, 100)
    assert scheduler.state.phase == "plan"
    scheduler.advance(1006, 100)
    assert [turn.phase for turn in scheduler.turns] == ["execute"]


def first_reply(text, feed_mode):
    """What the lead said, and the input of each other member's first turn."""
    scheduler = scheduler_of(feed_mode=feed_mode)
    scheduler.advance(0, 100)
    scheduler.answer(scheduler.turns[0], Reply(text))
    feed = [attrs.evolve(scheduler.outbox.pop(), seq=1)]
    scheduler.read_messages(feed)
    scheduler.advance(0, 100)
    return feed[0], [prompt(scheduler.spec, turn, feed) for turn in scheduler.turns]


@pytest.mark.parametrize(
    ("mode", "told"), [("live", "whole team"), ("summary", "first 200"), ("silent", "get none")]
)
def test_every_member_that_a_reply_names_gets_it_whole_and_the_prompt_says_who_hears(mode, told):
    text = f"@a-2 and @A-10: {'and on ' * 50}Omega"
    _, inputs = first_reply(text, mode)
    assert [text in each and told in each for each in inputs] == [True, True]


def test_a_reply_that_starts_with_its_writers_own_name_goes_to_the_team():
    message, inputs = first_reply("@a-1 here: Omega", "live")
    assert (message.to, ["Omega" in each for each in inputs]) == ("team", [True, True])


def test_a_long_conversation_loses_old_messages_and_never_new_ones():
    feed = [
        FeedMessage(content=f"<{n}>" + "x" * 10_000, kind="chat", posted=True, seq=n) for n in range(1, 61)
    ]
    text = prompt(scheduler_of().spec, Turn("t", "a-1", 1, 40, 60, None), feed)
    assert [n for n in range(1, 61) if f"<{n}>" in text] == list(range(41 - MAX_HISTORY // 10_050, 61))


def test_a_turn_that_skips_the_start_of_the_feed_gets_the_same_mail():
    for seed in range(20):
        chance = random.Random(seed)
        spec = scheduler_of(feed_mode=chance.choice(["live", "summary", "silent"])).spec
        feed, start, heard = [], HistoryStart(), 0
        for seq in range(1, 80):
            sender, to = chance.choice([*NAMES, "user"]), chance.choice(["team", *NAMES])
            content = f"<{seq}>" + "x" * chance.choice([1, 9_000, 40_000, MAX_HISTORY])
            feed.append(FeedMessage(content=content, sender=sender, to=to, kind="chat", seq=seq))
            if chance.random() < 0.3:
                turn = Turn("t", "a-1", seq, heard, seq, None)
                mail = sort_mail(spec, turn, feed[start.after :], start)
                assert mail == sort_mail(spec, turn, feed, HistoryStart()), seed
                start, heard = mail.start, chance.choice([heard, seq, seq])
        assert start.after > 0


def test_long_diffs_share_the_room_and_say_where_the_rest_is():
    spec = scheduler_of().spec
    text = describe_files(spec, {"a-2": "+" * 10**6, "a-10": "+small\n# New messages"}, {}, edits=False)
    assert len(text) < MAX_PATCHES
    assert f"on the branch {spec.branch('a-2')}" in text
    assert text.endswith("> +small\n> # New messages")


def test_a_retry_gives_the_phase_that_every_member_failed_in_its_whole_time():
    scheduler = scheduler_of([10, 10, 10])
    state = scheduler.state
    state.status, state.deadline = "failed", None
    for member in state.seats.values():
        member.failed = True
    scheduler.read_messages([attrs.evolve(FeedMessage.retry("a-2"), seq=1, at=500)])
    assert scheduler.advance(505, 100) is None
    assert ([(turn.member, turn.phase) for turn in scheduler.turns], state.deadline) == (
        [("a-2", "plan")],
        510,
    )


def test_in_any_order_of_events_each_post_is_delivered_once_before_the_team_agrees():
    for seed in range(200):
        chance = random.Random(seed)
        scheduler = scheduler_of(feed_mode=chance.choice(["live", "summary", "silent"]))
        feed, delivered = [], []
        for step in range(1000):
            if step < 15 and chance.random() < 0.4:
                to = chance.choice(["team", *NAMES])
                scheduler.outbox.append(FeedMessage(content=f"<{step}>", to=to, kind="chat", posted=True))
            if scheduler.turns and chance.random() < 0.7:
                turn = chance.choice(scheduler.turns)
                delivered.append((turn.member, prompt(scheduler.spec, turn, feed).split("# New messages")[1]))
                scheduler.answer(turn, Reply(chance.choice(["<<DONE>>", "@a-2 so <<DONE>>"])))
            new = [
                attrs.evolve(message, seq=seq) for seq, message in enumerate(scheduler.outbox, len(feed) + 1)
            ]
            feed, scheduler.outbox = feed + new, []
            scheduler.read_messages(new)
            if scheduler.advance(0, 1000):
                break
        else:
            pytest.fail(f"seed {seed} never ends")
        for message in filter(lambda message: message.posted, feed):
            hearers = sorted(member for member, text in delivered if message.content in text)
            assert hearers == (sorted(NAMES) if message.to == "team" else [message.to]), seed
