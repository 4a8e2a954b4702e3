"""The `swarm` section."""

from collections.abc import Mapping
from typing import Annotated, Any

import attrs

from xmlpipeline.settings import ConfigSection, OrganismSpec
from xmlpipeline.settings.base_types import Matching
from xmlpipeline.settings.field_types import AGENT, MODEL, Count, Duration, Url
from xmlpipeline.settings.load_context import Section
from xmlpipeline.settings.models import check_options

_ServiceName = Annotated[str, Matching(r"\w[\w.-]{0,63}", "a name of up to 64 letters, digits, _ . and -")]


@attrs.frozen(kw_only=True)
class ServiceSpec:
    url: Url
    """Steps are posted to /execute under this address."""
    headers: Mapping[str, str] = attrs.field(factory=dict, repr=False)
    timeout: Duration = 60.0
    """For one request, up to the last byte of its reply."""
    concurrency: Count = 16


@attrs.frozen(kw_only=True)
class SwarmSpec:
    """Swarm votes."""

    executors: Mapping[_ServiceName, ServiceSpec] = attrs.field(factory=dict)
    """HTTP services that vote. Agents and model aliases need no entry."""
    profiles: Mapping[str, Mapping[str, Any]] = attrs.field(factory=dict)
    """Named sets of options, laid over those of a model that votes."""
    concurrency: Count = 64
    """Steps of one run that are under way at once."""

    def check_in(self, organism: OrganismSpec, section: Section) -> None:
        for name in self.executors:
            for kind in (AGENT, MODEL):
                if name in section.names(kind):
                    section.report(f"{name!r} is already the name of one of the {kind}s", "executors", name)
        for name, options in self.profiles.items():
            check_options(options, section, "profiles", name)


SWARM = ConfigSection("swarm", SwarmSpec, SwarmSpec())
