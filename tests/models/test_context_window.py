import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xmlpipeline.models.chat import ModelError, Prompt, ToolCall, Turn
from xmlpipeline.models.context_window import cut, prompt_tokens


def exchange(number, sizes):
    calls = tuple(ToolCall(f"{number}.{index}", "look", "{}") for index in range(len(sizes)))
    results = [Turn("tool", "x" * size, call_id=call.id) for call, size in zip(calls, sizes, strict=True)]
    return [Turn("assistant", calls=calls), *results]


exchanges = st.lists(st.lists(st.integers(0, 3000), min_size=1, max_size=3), max_size=6)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(exchanges, exchanges, st.integers(300, 8000))
def test_a_trimmed_prompt_fits_keeps_its_task_and_parts_no_call_from_its_result(before, after, room):
    turns = []
    for number, sizes in enumerate(before):
        turns += [Turn("user", "earlier"), *exchange(f"b{number}", sizes), Turn("assistant", "done")]
    task = len(turns)
    turns.append(Turn("user", "the task"))
    for number, sizes in enumerate(after):
        turns += exchange(f"a{number}", sizes)

    _, fitted = cut(Prompt(system="Be brief.", turns=tuple(turns), task=task), room)

    assert prompt_tokens(fitted) <= room
    assert fitted.turns[0].role == "user"
    assert fitted.turns[fitted.task].text == "the task"
    assert fitted.turns[-1].call_id == turns[-1].call_id
    called = [call.id for turn in fitted.turns for call in turn.calls]
    assert called == [turn.call_id for turn in fitted.turns if turn.role == "tool"]


def test_a_prompt_that_fits_is_left_alone():
    prompt = Prompt(turns=(Turn("user", "a"), Turn("assistant", "b"), Turn("user", "c")), task=2)
    assert cut(prompt, 1000)[1] == prompt


def test_a_task_larger_than_the_window_is_an_error_and_is_never_cut():
    with pytest.raises(ModelError, match="context_window leaves 100"):
        cut(Prompt(turns=(Turn("user", "x" * 1000),)), 100)


def test_a_cut_keeps_the_message_before_the_task_if_that_fits_at_all():
    earlier = [Turn("user", "x" * 2100), Turn("assistant", "Read.")] * 2
    prompt = Prompt(turns=(*earlier, Turn("user", "Sum that up.")), task=4)
    assert cut(prompt, 1000)[1].turns == prompt.turns[2:]


def test_a_cut_in_a_long_loop_keeps_its_task_its_directives_and_its_last_calls():
    task, directive = Turn("user", "Go"), Turn("user", "Be quick.", directive=True)
    loop = [task, *exchange(0, [600]), directive, *(t for n in range(1, 9) for t in exchange(n, [600]))]
    kept = (task, directive, *loop[-4:])
    assert cut(Prompt(turns=tuple(loop)), 1000)[1].turns == kept
    later = Turn("user", "And?")
    assert cut(Prompt(turns=(*loop, later), task=len(loop)), 1000)[1].turns == (*kept, later)
