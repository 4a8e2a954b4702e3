import random

import attrs
import pytest

from xmlpipeline.patterns.teams.brief import RECALLED, brief
from xmlpipeline.patterns.teams.feed import Said, addressee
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


@pytest.mark.parametrize(
    ("reply", "to"),
    [("@a-10: hi", "a-10"), ("@a-1\nhi", "a-1"), ("@user", "user"), ("@a-3 hi", "team"), ("hi @a-1", "team")],
)
def test_only_a_whole_name_at_the_start_addresses_a_reply(reply, to):
    assert addressee(reply, NAMES) == to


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
