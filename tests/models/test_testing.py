import pytest

from xmlpipeline.testing import ScriptedModel, call, open_test_organism


@pytest.mark.parametrize(
    ("script", "complaint"),
    [
        ([], "the script of 'smart' has no reply left for 'Go'"),
        (["One", "Two"], "was never asked for 'Two'"),
        ([call("pai", amount=1)], "calls 'pai', which it was not offered; did you mean 'pay'"),
        ([call("ad", a=1, b=2)], "calls 'ad', which it was not offered"),
        ([lambda prompt: None], "has None for a reply"),
        ([["Adding.", call("add", a=1, b=2)]], "neither an answer nor calls"),
        ([lambda prompt: 1 / 0], "raised ZeroDivisionError"),
        ([call("pay", amount=1), "Denied."], "a message to pay needed approval"),
    ],
)
async def test_a_script_that_is_not_followed_fails_the_test(shop, script, complaint):
    config = shop.config()
    config["agents"][2]["approval"] = True
    with pytest.raises(AssertionError, match=complaint):
        async with open_test_organism(config, models={"smart": ScriptedModel(*script)}) as organism:
            await organism.inject("clerk", {"text": "Go"})


async def test_a_tool_that_is_not_offered_is_noticed_under_the_xml_protocol_too(shop):
    model = ScriptedModel(call("add", a=1, b=2), call("ad", a=1, b=2))
    with pytest.raises(AssertionError, match="calls 'ad', which it was not offered"):
        async with open_test_organism(shop.config(protocol="xml"), models={"smart": model}) as organism:
            await organism.inject("clerk", {"text": "Go"})
    assert shop.calls == [("add", 1, 2)]


async def test_an_alias_with_no_script_is_never_contacted_and_needs_no_key(shop, raw_server):
    with pytest.raises(AssertionError, match="no reply left"):
        async with open_test_organism(shop.config(raw_server.alias(api_key_env="UNSET_KEY"))) as organism:
            await organism.inject("clerk", {"text": "Go"})
    assert raw_server.heads == []


async def test_the_tests_own_failure_comes_out_as_it_is_with_the_scripts_problem_as_a_note(shop):
    with pytest.raises(KeyError) as caught:
        async with open_test_organism(shop.config(), models={"smart": ScriptedModel("Hi")}):
            raise KeyError
    assert caught.value.__notes__ == ["the script of 'smart' was never asked for 'Hi'"]


async def test_a_script_for_an_unknown_alias_is_refused(shop):
    with pytest.raises(ValueError, match="did you mean 'smart'"):
        async with open_test_organism(shop.config(), models={"smrt": ScriptedModel()}):
            pass


async def test_a_script_that_is_no_scripted_model_is_refused(shop):
    with pytest.raises(TypeError, match="must be a ScriptedModel, not list"):
        async with open_test_organism(shop.config(), models={"smart": ["Hi"]}):
            pass


async def test_async_functions_are_awaited_and_an_exception_may_be_its_class(shop):
    async def pay(prompt):
        return (call("pay", amount=1),)

    async def refuse(agent):
        return False

    config = shop.config()
    config["agents"][2]["approval"] = True
    model = ScriptedModel(pay, TimeoutError)
    async with open_test_organism(config, models={"smart": model}, approve=refuse) as organism:
        outcome = await organism.inject("clerk", {"text": "Go"})
    assert (shop.calls, outcome.error) == ([], "clerk: model 'smart': TimeoutError")
    assert model.prompts[1].turns[-1].failed
