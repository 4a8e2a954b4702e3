"""The configuration as the API shows it."""

import re
from typing import Any

from xmlpipeline.settings.nodes import Live, Node, Scalar, is_null, to_data
from xmlpipeline.settings.reading import Reading
from xmlpipeline.settings.secrets import MASK

_URL_PASSWORD = re.compile(r"(://[^\s:/]{0,256}:)(?!\$\{\w+\}@)[^\s/]{1,1024}@")


def shown(root: Node, reading: Reading) -> Any:
    """JSON values. `${VAR}` stays as written, since any variable may hold a secret whatever its name."""
    redact = reading.redactor()

    def show(node: Scalar | Live) -> object:
        if not isinstance(node, Scalar):
            named: Any = node.value if hasattr(node.value, "__qualname__") else type(node.value)
            return f"{named.__module__}.{named.__qualname__}"
        if is_null(node):
            return None
        # The pattern also catches a password too short for the redactor.
        text = redact(_URL_PASSWORD.sub(rf"\1{MASK}@", node.text))
        return reading.meanings.get(node, text) if text == node.text else text

    return to_data(root, show)
