"""What clients and models are told of an XSD's element."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

from xmlpipeline.errors import Invalid
from xmlpipeline.payloads.problems import Mismatch
from xmlpipeline.payloads.xsd.examples import ExampleWriter
from xmlpipeline.payloads.xsd.json_schemas import full_schema, prompt_schema
from xmlpipeline.payloads.xsd.loading import CompiledXsd
from xmlpipeline.payloads.xsd.publishing import published_files

_OPTIONAL_EXAMPLE_DEPTH = 3


class Description:
    """An element's XSD files, JSON Schemas and example.

    The schemas are written at load, since a step asks for them on the event loop.
    """

    def __init__(self, xsd: CompiledXsd, root: Any) -> None:
        self.xsd = xsd
        self.root = root
        self.xsd_files: Callable[[str], Mapping[str, str]] = cache(partial(published_files, xsd.sources))
        self.json_schema = full_schema(xsd.names, root)
        self.prompt_schema = prompt_schema(xsd.names, root, self.json_schema)

    def example(self, check: Callable[[Any], object]) -> Any:
        """One that has passed `check`. Raises `Invalid` if none is found."""
        writer = ExampleWriter(self.xsd)
        # Optional parts can be too many, or break rules that span elements, such as keys.
        for optional_depth in range(_OPTIONAL_EXAMPLE_DEPTH, 0, -1):
            with suppress(Invalid, Mismatch):
                check(example := writer.document(self.root, optional_depth))
                return example
        try:
            check(example := writer.document(self.root, 0))
        except (Invalid, Mismatch) as error:
            reason = error.message if isinstance(error, Invalid) else error.problems[0].problem
            raise Invalid(
                f"found no example of {self.root.local_name} that passes its XSD: {reason}"
            ) from None
        return example
