import subprocess
import sys
from pathlib import Path

import pytest

from tests.models.shop import NOWHERE
from xmlpipeline.config import ConfigError, config_from_mapping


@pytest.mark.parametrize(
    ("top", "mistake"),
    [
        ({"models": {"smart": {**NOWHERE, "api_key_env": "UNSET_KEY"}}}, "'UNSET_KEY' is not set"),
        ({"models": {"smart": {"provider": "anthropic", "model": "m"}}}, "'ANTHROPIC_API_KEY' is not set"),
        ({"models": {"smart": {**NOWHERE, "api_key_env": "ODD_KEY"}}}, "characters that no API key has"),
        ({"models": {"smart": {**NOWHERE, "options": {"max_tokens": 5}}}}, "set max_output_tokens"),
        ({"models": {"smart": {**NOWHERE, "max_output_tokens": 9, "context_window": 9}}}, "no room"),
        ({"models": {"smart": {**NOWHERE, "base_url": "http://h/v1/chat/completions/"}}}, "client adds that"),
        (
            {"models": {"smart": {**NOWHERE, "provider": "anthropic", "base_url": "http://h/v1"}}},
            "the /v1 at",
        ),
        ({"mcp": {"kit": {"command": "python tools.py"}}}, "no shell is used"),
        ({"mcp": {"kit": {"tools": ["a"]}}}, "either a 'command' or a 'url'"),
        ({"mcp": {"kit": {"command": ["x"], "headers": {"A": "b"}}}}, "'headers' means nothing"),
    ],
)
def test_a_mistake_is_reported_at_load(shop, tmp_path, monkeypatch, top, mistake):
    monkeypatch.delenv("ANTHROPIC_API_KEY", raising=False)
    monkeypatch.setenv("ODD_KEY", "sk-one\nsk-two")
    with pytest.raises(ConfigError, match=mistake):
        config_from_mapping(shop.config(top=top), tmp_path)


def test_the_providers_usual_variable_serves_and_is_a_secret(shop, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-the-usual")
    spec = config_from_mapping(shop.config({"provider": "openai", "model": "m"}), tmp_path)
    assert spec.models["smart"].api_key == "sk-the-usual"
    assert spec.redact("sk-the-usual") == "***"
    assert "sk-the-usual" not in repr(spec.models)


def test_no_client_is_imported_until_a_config_names_it():
    code = (
        "import sys, xmlpipeline.testing; print({'openai', 'anthropic', 'mcp', 'httpx2'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).strip()
        == b"set()"
    )
