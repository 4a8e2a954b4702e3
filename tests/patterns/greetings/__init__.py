"""A small pattern. `tests/patterns/test_adding.py` copies this folder into the package."""

from xmlpipeline.patterns.base import Pattern
from xmlpipeline.payloads import class_type
from xmlpipeline.settings import AgentSpec

from .api import api
from .config import GREETINGS
from .greeter import GREETER, Greeting, Phrasebook, Visitor, greet

PATTERN = Pattern(
    section=GREETINGS,
    agents=lambda spec: [
        AgentSpec(name=GREETER, payload=class_type(Visitor), reply=class_type(Greeting), handler=greet)
    ],
    services=lambda spec: [Phrasebook(GREETINGS.of(spec))],
    api=api,
)
