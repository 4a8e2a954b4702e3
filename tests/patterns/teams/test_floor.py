import random

import attrs
import pytest

from xmlpipeline.patterns.teams.brief import RECALLED, brief
from xmlpipeline.patterns.teams.feed import Said
from xmlpipeline.patterns.teams.floor import Floor, Reply
from xmlpipeline.patterns.teams.records import Charter, Member, Seat, State, Turn
from xmlpipeline.patterns.teams.site import Site

NAMES = ["a-1", "a-2", "a-10"]


def floor_of(phase_times=(), feed_mode="live"):
    charter = Charter(
        id="t", name="t", description="Mend it", members=[Member(n, "a", "worker", "local") for n in NAMES],
        lead="a-1", feed_mode=feed_mode, worktrees=False, phase_times=list(phase_times), node="local",
        site=Site("/", "/", None), created_by="user", created_at=0,
    )  # fmt: skip
    floor = Floor(charter, State(seats={name: Seat() for name in NAMES}))
    floor.begin(0)
    return floor


def test_a_pause_stops_the_clock_of_a_phase():
    floor = floor_of([10, 10, 10])
    floor.set_paused(True, 4)
    floor.advance(500, 100)
    assert floor.turns == []
    floor.set_paused(False, 1000)
    floor.advance(1005, 100)
    assert floor.state.phase == "plan"
    floor.advance(1006, 100)
    assert [turn.phase for turn in floor.turns] == ["execute"]


def first_reply(text, feed_mode):
    """What the lead said, and the input of each other member's first turn."""
    floor = floor_of(feed_mode=feed_mode)
    floor.advance(0, 100)
    floor.answer(floor.turns[0], Reply(text))
    feed = [attrs.evolve(floor.said.pop(), seq=1)]
    floor.hear(feed)
    floor.advance(0, 100)
    return feed[0], [brief(floor.charter, turn, feed) for turn in floor.turns]


@pytest.mark.parametrize(
    ("mode", "told"), [("live", "whole team"), ("summary", "first 200"), ("silent", "get none")]
)
def test_every_member_that_a_reply_names_gets_it_whole_and_the_brief_says_who_hears(mode, told):
    text = f"@a-2 and @A-10: {'and on ' * 50}Omega"
    _, inputs = first_reply(text, mode)
    assert [text in each and told in each for each in inputs] == [True, True]


def test_a_reply_that_starts_with_its_writers_own_name_goes_to_the_team():
    said, inputs = first_reply("@a-1 here: Omega", "live")
    assert (said.to, ["Omega" in each for each in inputs]) == ("team", [True, True])


def test_a_long_talk_loses_old_messages_and_never_new_ones():
    feed = [Said(content=f"<{n}>" + "x" * 10_000, kind="chat", posted=True, seq=n) for n in range(1, 61)]
    text = brief(floor_of().charter, Turn("t", "a-1", 1, 40, 60, None), feed)
    assert [n for n in range(1, 61) if f"<{n}>" in text] == list(range(41 - RECALLED // 10_050, 61))


def test_in_any_order_of_events_each_post_is_delivered_once_before_the_team_agrees():
    for seed in range(200):
        chance = random.Random(seed)
        floor = floor_of(feed_mode=chance.choice(["live", "summary", "silent"]))
        feed, delivered = [], []
        for step in range(1000):
            if step < 15 and chance.random() < 0.4:
                to = chance.choice(["team", *NAMES])
                floor.said.append(Said(content=f"<{step}>", to=to, kind="chat", posted=True))
            if floor.turns and chance.random() < 0.7:
                turn = chance.choice(floor.turns)
                delivered.append((turn.member, brief(floor.charter, turn, feed).split("# New messages")[1]))
                floor.answer(turn, Reply(chance.choice(["<<DONE>>", "@a-2 so <<DONE>>"])))
            new = [attrs.evolve(said, seq=seq) for seq, said in enumerate(floor.said, len(feed) + 1)]
            feed, floor.said = feed + new, []
            floor.hear(new)
            if floor.advance(0, 1000):
                break
        else:
            pytest.fail(f"seed {seed} never ends")
        for said in filter(lambda said: said.posted, feed):
            hearers = sorted(member for member, text in delivered if said.content in text)
            assert hearers == (sorted(NAMES) if said.to == "team" else [said.to]), seed
