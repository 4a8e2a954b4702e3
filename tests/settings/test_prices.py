from pathlib import Path

import pytest

from tests.support.manual import blocks
from xmlpipeline import ConfigError
from xmlpipeline.config import config_from_mapping, load_config
from xmlpipeline.models.chat import TokenUsage

LOCAL = "http://127.0.0.1:9"
CACHED = TokenUsage(
    10_000, 100, cached_input_tokens=6000, cache_write_tokens=3000, cache_write_1h_tokens=1000
)
PLAIN = TokenUsage(1000, 100)


def pricing(provider, model, **alias):
    models = {"m": {"provider": provider, "model": model, **alias}}
    return config_from_mapping({"models": models}, Path(__file__).parent, offline=True).models["m"].pricing()


@pytest.mark.parametrize(
    ("provider", "price", "usage", "nanodollars"),
    [
        ("openai", {"input": 1.25, "output": 10}, CACHED, 14_750_000),
        ("openai", {"input": 0.1, "output": 0.3}, TokenUsage(3, 1), 600),
        ("openai", {"input": 0.0001, "output": 0}, TokenUsage(1, 1), 1),
        ("openai", {"input": 0, "output": 0}, CACHED, 0),
        ("anthropic", {"input": 3, "cached_input": 0.3, "output": 15}, CACHED, 19_800_000),
        ("anthropic", {"input": 3, "cached_input": 0, "cache_write": 4, "output": 15}, CACHED, 18_500_000),
    ],
)
def test_a_given_price_is_exact_and_comes_before_the_list(provider, price, usage, nanodollars):
    assert pricing(provider, "gpt-4o", price=price)(usage) == nanodollars


@pytest.mark.parametrize(
    ("provider", "model", "alias", "usage", "nanodollars"),
    [
        ("anthropic", "claude-sonnet-4-5", {}, CACHED, 19_800_000),
        ("anthropic", "claude-sonnet-4-5", {}, TokenUsage(200_001, 100), 1_202_256_000),
        ("openai", "gpt-4o", {}, TokenUsage(1000, 100, cached_input_tokens=400), 3_000_000),
        ("openai", "gpt-5", {}, TokenUsage(1000, 100, reasoning_tokens=60), 2_250_000),
        ("openai", "gpt-5", {"options": {"service_tier": "priority"}}, PLAIN, 4_500_000),
        ("openai", "gpt-4o", {"base_url": "https://x.openai.azure.com/openai/v1"}, PLAIN, 3_500_000),
        ("openai", "claude-sonnet-4-5", {"base_url": LOCAL}, PLAIN, 4_500_000),
        ("openai", "qwq-32b:free", {"base_url": "https://openrouter.ai/api/v1"}, PLAIN, 0),
    ],
)
def test_the_list_price_goes_by_service_model_cache_and_tier(provider, model, alias, usage, nanodollars):
    assert pricing(provider, model, **alias)(usage) == nanodollars


@pytest.mark.parametrize(
    ("model", "url"),
    [("llama3.2", LOCAL), ("gpt-oss-20b", LOCAL), ("gpt-4o", "https://api.mistral.ai/v1"), ("mine", None)],
)
def test_a_model_that_its_service_does_not_list_has_no_price(model, url):
    assert pricing("openai", model, base_url=url) is None


def test_max_cost_makes_a_model_without_a_price_a_mistake_on_its_line(tmp_path):
    file = tmp_path / "organism.yaml"
    [example] = blocks("docs/cost.md", "yaml")
    file.write_text(example)
    assert load_config(file, offline=True).limits.max_cost == 2.5
    file.write_text(example.replace("    price:", "    # price:"))
    with pytest.raises(ConfigError) as refused:
        load_config(file, offline=True)
    [mistake] = refused.value.details
    assert mistake.path.endswith("organism.yaml:6:5")
    assert "limits.max_cost" in mistake.problem and "price: {input: " in mistake.problem


def test_a_name_from_a_variable_needs_no_price_where_no_model_is_called(tmp_path):
    (tmp_path / ".env").write_text("SOME_MODEL=anything")
    alias = {"provider": "openai", "base_url": LOCAL, "model": "${SOME_MODEL}"}
    config = {"models": {"m": alias}, "limits": {"max_cost": 1}}
    assert config_from_mapping(config, tmp_path, offline=True).models["m"].pricing() is None
    with pytest.raises(ConfigError):
        config_from_mapping(config, tmp_path)
