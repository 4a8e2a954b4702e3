import random

import pytest

from xmlpipeline.patterns.teams.processes import ERROR_TAIL, CommandFailed
from xmlpipeline.patterns.teams.replies import addressee, decoded, plain, points, says_done, without_done

NAMES = ["a-1", "My_b-2", "a-10"]


@pytest.mark.parametrize(
    ("reply", "to"),
    [
        ("@a-10: hi", "a-10"),
        ("@a-1\nhi", "a-1"),
        ("@user", "user"),
        ("@a-3 hi", "team"),
        ("hi @a-1", "team"),
        ("@a-1/package is old", "team"),
        ("**@A-1**, hi", "a-1"),
        ("_@my_b-2_ hi", "My_b-2"),
        ("@a-1 @staticmethod is wrong", "a-1"),
        ("@a-1, @a-10 and @user: hi", "team"),
        ("@a-1 @team hi", "team"),
    ],
)
def test_only_one_whole_name_at_the_start_makes_a_reply_private(reply, to):
    assert addressee(reply, NAMES) == to


def test_markdown_does_not_hide_the_mark_and_a_sentence_about_it_is_not_it():
    for mark in ("<<DONE>>", "**<<DONE>>**", "`<<DONE>>`", "_`<<DONE>>`_"):
        assert says_done(f"It is **fine** {mark}")
        assert without_done(f"It is **fine** {mark}") == "It is **fine**"
    for reply in ("I am done", "End with `<<DONE>>`.", "<<DONE>> is for later"):
        assert not says_done(reply)
        assert without_done(reply) == reply


def test_a_point_may_be_a_heading_or_an_item_of_a_list():
    starts = ["", "  - ", "* **", "12. ", "1) **", "## ", "+ __", "@a-1 ", "**@a-1**, @user: "]
    assert points("\n".join(f"{start}DECISION: go" for start in starts)) == [("DECISION", "go")] * len(starts)
    assert points("**DISCOVERY:** a\n**DISCOVERY**: b") == [("DISCOVERY", "a"), ("DISCOVERY", "b")]
    assert points("No DECISION: yet\nDECISION:\n> DECISION: quoted") == []


def test_output_reads_the_same_however_a_terminal_program_dresses_it():
    text = "@a-1 café שלום\nDECISION: [0m stays\n<<DONE>>"
    escapes = ["\x1b[1;31m", "\x1b[0m", "\x1b[?25l", "\x1b(B", "\x1b]0;title\x07", "\x1b]8;;x\x1b\\"]
    for seed in range(200):
        chance = random.Random(seed)
        line_break = chance.choice(["\n", "\r\n", "\r"])
        dressed = "".join(chance.choice(["", *escapes]) + c.replace("\n", line_break) for c in f"{text}\n")
        assert plain(decoded(dressed.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"])))) == text, seed
    assert decoded(b"\xef\xbb\xbf@user caf\xe9") == "@user caf\ufffd"


def test_the_end_of_a_stream_never_starts_in_the_middle_of_a_key():
    key = "sk-" + "k" * 100
    for kept in range(1, len(key)):
        rest = " " + "x" * (ERROR_TAIL - kept - 1)
        assert str(CommandFailed("no", bytearray(f"{key}{rest}".encode()))) == f"no\n{rest.strip()}"
    assert str(CommandFailed("no", bytearray(b"x" * 9000 + b"cause"))).endswith("xcause")
