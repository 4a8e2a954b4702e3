"""A handler's model calls come out the same in a repeat, and none is bought again."""

import attrs
import trio

from tests.models.raw_server import says
from tests.support.replay import Repeat
from xmlpipeline import ModelError


@attrs.frozen
class Total:
    cents: int


async def test_a_model_that_gave_no_valid_answer_and_was_worked_around_is_not_asked_again(raw_server, store):
    async def course(ctx):
        try:
            return await ctx.model("smart", "Say.", reply=Total)
        except ModelError as error:
            return str(error), await ctx.model("smart", "Say it in any way.")

    raw_server.responses = [says("[]")] * 3 + [says("Plain."), says('{"cents": 1}')]
    error, answer = await Repeat(store, models={"smart": raw_server.alias()}).same(course, replay="strict")
    assert ("no valid reply in 3 tries" in error, answer, len(raw_server.bodies)) == (True, "Plain.", 4)


async def test_tasks_that_sample_one_prompt_each_keep_their_own_answer(raw_server, sqlite_store):
    async def course(ctx):
        answers = {}

        async def sample(number):
            answers[number] = await ctx.model("smart", "Pick one.")

        async with trio.open_nursery() as nursery:
            for number in range(8):
                nursery.start_soon(sample, number)
        return list(answers.items())

    raw_server.responses = [says(letter) for letter in "abcdefgh"]
    answers = await Repeat(sqlite_store, models={"smart": raw_server.alias()}).same(course, replay="strict")
    assert (sorted(answer for _, answer in answers), len(raw_server.bodies)) == (list("abcdefgh"), 8)
