"""The bounds that every list of every API keeps."""

from typing import Annotated

from xmlpipeline.web.shapes import Range

LARGEST_PAGE = 1000

Limit = Annotated[int, Range(1, LARGEST_PAGE)]
Offset = Annotated[int, Range(0)]
