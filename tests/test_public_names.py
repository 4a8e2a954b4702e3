"""What is listed here has to work in every later version. Add to it with care, and never take away."""

import inspect

import attrs
import pytest

import xmlpipeline
from xmlpipeline import client, config, testing

NAMES = {
    xmlpipeline: """AgentError AskTimeout ConfigError Context File Forward Inject ModelError Organism Outcome
        PermanentError Refusal Secret StreamPump WebhookRequest __version__ open_organism""",
    client: """Agent AuditEntry Changes Client ClientError Decision Event Injected Message Page
        RefusedMessage Schedule Status Step SyncClient Thread Usage""",
    testing: "ScriptedModel Sent call messages open_test_organism replay run_schedule send_webhook",
}

MEMBERS = {
    client.Agent: """current_thread description id is_agent last_activity name paused payload_type peers
        queue_depth raw state usage""",
    client.AuditEntry: "action at by confirmed detail raw target",
    client.Changes: """added changed checked needs_restart raw removed sources_changed unchecked would_break
        would_break_total""",
    client.Client: """aclose agents approvals audit cancel decide dismiss erase events export inject kill
        messages pause pause_schedule reload resume resume_schedule retry run_schedule schedules schema signal
        status step stop thread threads unschedule""",
    client.Decision: "agent by decision id raw reason timestamp",
    client.Event: "kind message raw seq thread_id",
    client.Injected: "error message_id no_reply raw replies status thread_id",
    client.Message: """by due_at error handled id inject_id parent_id payload payload_type raw sender seq
        status thread_id timestamp to""",
    client.Page: "items raw searched_back_to total",
    client.RefusedMessage: "begun message_id raw reason status thread_id to",
    client.Schedule: "cron every last_at last_status last_thread_id name next_at paused raw timezone to",
    client.Status: "active_threads agent_count name raw status total_messages uptime_seconds",
    client.Step: """answer approval attempt attempts calls error instructions message_id payload raw recorded
        sender sent started state state_changes status tag_changes thread_id to""",
    client.Thread: """created_at dead_letters decisions error id key last_activity message_count messages
        participants raw started started_by status tags title usage user waiting_for waiting_on""",
    client.Usage: """cached_input_tokens calls cost estimated_calls input_tokens output_tokens raw
        reasoning_tokens total_tokens unpriced_calls""",
}


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def test_the_public_names_are_these_and_each_can_be_imported():
    for module, names in NAMES.items():
        assert sorted(module.__all__) == names.split()
        assert all(hasattr(module, name) for name in module.__all__)
    for name in ("apply_env", "config_from_mapping", "config_json_schema", "load_config"):
        assert inspect.isfunction(getattr(config, name))


def test_the_classes_of_the_client_and_of_testing_have_these_members():
    assert {cls: public(cls) for cls in MEMBERS} == {cls: names.split() for cls, names in MEMBERS.items()}
    assert public(testing.ScriptedModel()) == ["prompts"]
    assert testing.Sent._fields == ("sender", "to", "payload")


async def test_errors_have_the_attributes_that_the_manual_names(tmp_path):
    failed = xmlpipeline.AgentError("shop", "sold out")
    assert (failed.agent, failed.message, failed.reason) == ("shop", "sold out", "failed")
    spec = config.config_from_mapping({"agents": []}, tmp_path)
    async with xmlpipeline.open_organism(spec, store="memory") as organism:
        assert isinstance(organism.pump, xmlpipeline.StreamPump)
        with pytest.raises(xmlpipeline.Refusal) as refused:
            await organism.pump.pause("shop")
    assert (refused.value.code, list(refused.value.details)) == ("NOT_FOUND", [])
    assert "shop" in refused.value.message


def test_the_retention_of_a_loaded_config_is_a_number_of_seconds(tmp_path):
    spec = config.config_from_mapping({"retention": {"finished_threads": "1h", "recordings": "1m"}}, tmp_path)
    assert spec.retention == 3600
    assert attrs.evolve(spec, retention=5.0).retention == 5
    assert config.config_from_mapping({"retention": {"recordings": "1m"}}, tmp_path).retention is None


def test_a_loaded_model_has_a_number_for_its_output_limit(tmp_path):
    model = {"provider": "openai", "model": "any"}
    models = {"usual": model, "short": model | {"max_output_tokens": 50}}
    spec = config.config_from_mapping({"models": models}, tmp_path, offline=True)
    assert [each.max_output_tokens for each in spec.models.values()] == [4096, 50]
