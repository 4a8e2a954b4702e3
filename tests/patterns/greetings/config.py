"""The `greetings` section."""

import attrs

from xmlpipeline.settings import ConfigSection
from xmlpipeline.settings.field_types import Count


@attrs.frozen(kw_only=True)
class GreetingsSpec:
    word: str = "Hello"
    times: Count = 1
    """How often the word is said."""


GREETINGS = ConfigSection("greetings", GreetingsSpec, GreetingsSpec())
