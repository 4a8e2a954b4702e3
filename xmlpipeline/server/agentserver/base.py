"""The API object, and what several of its routes take."""

from typing import Annotated

from xmlpipeline.pump.labels import MAX_TAGS
from xmlpipeline.web.codec import KEEP_COMMAS
from xmlpipeline.web.errors import coded_error
from xmlpipeline.web.json_types import Length
from xmlpipeline.web.routing import Api

V1 = "/api/v1"

Selector = Annotated[str, Length(1)]
"""A parameter that picks out someone's threads. From a variable that was not set, it must not pick all."""

TagPairs = Annotated[list[Selector], Length(0, MAX_TAGS), KEEP_COMMAS]
"""Tags in a URL's query, each as `name:value`."""

api = Api("Agentserver", prefixes=[V1, "/ws"], error=coded_error, zeros=True)
