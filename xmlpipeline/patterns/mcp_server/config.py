"""The `mcp_server` section."""

from importlib.util import find_spec
from typing import Annotated

import attrs

from xmlpipeline.settings import ConfigSection
from xmlpipeline.settings.field_types import AGENT, AgentOrTool, Duration
from xmlpipeline.settings.load_context import Section

MAX_TIMEOUT = 3600.0


@attrs.frozen(kw_only=True)
class ServedTools:
    agents: tuple[Annotated[str, AgentOrTool(AGENT)], ...]
    """Each is offered as a tool, with its name, its description and its payload's schema."""
    timeout: Duration = 300.0
    """How long a call waits for its reply. The work goes on afterwards."""

    def check(self, section: Section) -> None:
        if self.timeout > MAX_TIMEOUT:
            section.report("must be at most 1h", "timeout")
        if not section.context.offline and find_spec("mcp") is None:
            section.report("mcp_server needs an extra: pip install '.[mcp]' in a clone")


MCP_SERVER: ConfigSection[ServedTools | None] = ConfigSection("mcp_server", ServedTools | None, None)
