"""The configuration as the API shows it."""

import re
from typing import Any

from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.nodes import Node, ObjectNode, ScalarNode, is_null, to_data
from xmlpipeline.settings.secrets import MASK

_URL_PASSWORD = re.compile(r"(://[^\s:/]{0,256}:)(?!\$\{\w+\}@)[^\s/]{1,1024}@")


def masked_view(root: Node, context: LoadContext) -> Any:
    """JSON values. `${VAR}` stays as written, since any variable may hold a secret whatever its name."""
    redact = context.redactor()

    def show(node: ScalarNode | ObjectNode) -> object:
        if not isinstance(node, ScalarNode):
            named: Any = node.value if hasattr(node.value, "__qualname__") else type(node.value)
            return f"{named.__module__}.{named.__qualname__}"
        if is_null(node):
            return None
        # The pattern also catches a password too short for the redactor.
        text = redact(_URL_PASSWORD.sub(rf"\1{MASK}@", node.text))
        return context.json_values.get(node, text) if text == node.text else text

    return to_data(root, show)
