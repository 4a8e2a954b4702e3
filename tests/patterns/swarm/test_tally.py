import itertools
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xmlpipeline.patterns.swarm.spec import NULL_RULES, TIE_RULES, Aggregation, NullPolicy, TiePolicy
from xmlpipeline.patterns.swarm.tally import Vote, count, is_settled, normalised

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
votes = st.builds(
    Vote,
    decision=st.sampled_from(["Paris", " paris", "PARIS", "Lyon", "lyon\n", "Nice", ""]),
    confidence=st.sampled_from([0, 0.1, 0.2, 0.3, 1]),
    weight=st.sampled_from([0, 0.1, 1, 3]),
    answer=st.sampled_from([None, "a", "b"]),
)
policies = st.builds(
    Aggregation,
    quorum=st.none() | st.integers(1, 4),
    tie_policy=st.lists(st.sampled_from(TIE_RULES), max_size=3).map(TiePolicy),
    null_policy=st.lists(st.sampled_from(NULL_RULES), max_size=2).map(NullPolicy),
)


def outcome(*cast, seed="run", again=True, **policy):
    cast = [Vote(vote) if isinstance(vote, str) else vote for vote in cast]
    verdict = count(cast, Aggregation(**policy), seed, may_ask_again=again)
    return verdict.decision, *verdict.paths


@quick
@given(st.lists(votes, max_size=8), policies, st.data())
def test_the_verdict_does_not_depend_on_the_order_of_the_votes(cast, policy, data):
    assert count(data.draw(st.permutations(cast)), policy, "run") == count(cast, policy, "run")


@quick
@given(st.lists(votes, max_size=6), st.integers(1, 3), policies)
def test_a_vote_is_settled_only_if_no_further_votes_change_it(cast, pending, policy):
    def result(more):
        verdict = count([*cast, *(Vote(text, 1, 100) for text in more)], policy, "run")
        return normalised(verdict.decision or ""), verdict.paths

    futures = itertools.combinations_with_replacement(["Paris", "Lyon", "Nice", "Metz", ""], pending)
    assert not is_settled(cast, pending, policy) or len(set(map(result, futures))) == 1


def test_spellings_agree_and_a_voters_own_is_kept():
    for order in itertools.permutations(["Paris", " paris", "Lyon"]):
        assert outcome(*order, quorum=2) == ("Paris", "quorum_match")
    assert outcome("Straße", "STRASSE", "x") == ("Straße", "plurality")
    assert outcome("Cafe\u0301", "café", "ｃａｆé", quorum=3)[1] == "quorum_match"


def test_the_answer_is_the_strongest_that_says_more_than_the_decision():
    cast = [
        Vote("Paris", 1, answer="paris"),
        Vote("Paris", 0.5, answer="It is."),
        Vote("Paris", 0, answer="A"),
    ]
    assert count(cast, Aggregation(), "run").answer == "It is."


def test_more_votes_beat_more_weight():
    assert outcome("a", "a", Vote("b", 1, 100)) == ("a", "plurality")


def test_a_tie_goes_to_the_larger_weight_times_confidence():
    assert outcome(Vote("Paris", 0.9, 1), Vote("Lyon", 0.7, 1.5)) == ("Lyon", "confidence_weighted")


def test_rounding_does_not_break_a_tie():
    cast = Vote("a", 0.1), Vote("a", 0.2), Vote("b", 0.3), Vote("b", 0)
    assert outcome(*cast)[1:] == ("confidence_weighted", "stochastic")


def test_the_draw_repeats_and_is_among_the_strongest_only():
    drawn = [outcome("a", "b", Vote("c", 0.1), seed=f"run-{n}")[0] for n in range(200)]
    assert drawn == [outcome("b", Vote("c", 0.1), "a", seed=f"run-{n}")[0] for n in range(200)]
    assert Counter(drawn).keys() == {"a", "b"}
    assert 70 < drawn.count("a") < 130


@pytest.mark.parametrize("cast", [(), ("", " "), ("Paris", "Lyon"), ("Paris",)])
def test_below_quorum_is_null(cast):
    assert outcome(*cast, quorum=2) == (None, "finalize_null")


def test_chains_are_walked_in_order_and_ask_again_only_once():
    tie = TiePolicy(("Confidence_Weighted", "REEXPLORE"))
    assert outcome("a", "b", tie_policy=tie) == (None, "confidence_weighted", "reexplore")
    assert outcome("a", "b", tie_policy=tie, again=False) == (None, "confidence_weighted", "finalize_null")
    assert outcome(null_policy=NullPolicy(("reexplore",))) == (None, "reexplore")
    assert outcome(null_policy=NullPolicy(("reexplore",)), again=False) == (None, "finalize_null")
