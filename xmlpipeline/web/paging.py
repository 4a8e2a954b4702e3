"""The `limit` and `offset` that every API's lists take."""

from typing import Annotated

from xmlpipeline.web.json_types import Range

MAX_PAGE_SIZE = 1000

Limit = Annotated[int, Range(1, MAX_PAGE_SIZE)]
Offset = Annotated[int, Range(0)]
