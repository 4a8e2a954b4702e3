"""The `models:` and `mcp:` sections, and the keys of an agent that a model drives."""

from collections.abc import Mapping
from typing import Annotated, Literal

import attrs

from xmlpipeline.config.kinds import ModelRef, Prompt, SecretEnv, Url
from xmlpipeline.config.reader import Role


@attrs.frozen(kw_only=True)
class ModelSpec:
    name: Annotated[str, Role.KEY] = ""
    provider: Literal["openai", "anthropic"]
    model: str
    base_url: Url | None = None
    api_key_env: SecretEnv | None = None
    fallback: tuple[ModelRef, ...] = ()


@attrs.frozen(kw_only=True)
class McpServerSpec:
    name: Annotated[str, Role.KEY] = ""
    command: tuple[str, ...] = ()
    url: Url | None = None
    env: Mapping[str, str] = attrs.field(factory=dict, repr=False)


@attrs.frozen(kw_only=True)
class ModelDriven:
    """Its fields are written as keys of the agent itself."""

    model: ModelRef
    prompt: Prompt = ""
    protocol: Literal["native", "xml"] = "native"
