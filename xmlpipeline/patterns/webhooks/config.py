"""The `webhooks` section."""

import inspect
import re
from collections.abc import Callable
from typing import Annotated, Any

import attrs

from xmlpipeline.patterns.webhooks.signatures import Scheme
from xmlpipeline.settings import ConfigSection
from xmlpipeline.settings.field_types import Duration, PathSegment, SecretEnv
from xmlpipeline.settings.handlers import PythonObject, require_function
from xmlpipeline.settings.load_context import LoadContext, Section
from xmlpipeline.settings.mistakes import Mistake
from xmlpipeline.settings.nodes import ObjectNode, ScalarNode
from xmlpipeline.settings.specs import Loop

_STANDARD_SECRET = re.compile(r"(whsec_)?(?=..)([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2,3}={0,2})?")


class _Function(PythonObject):
    expected = "the dotted name of a function, such as shop.on_payment"

    def convert(self, node: ScalarNode | ObjectNode, context: LoadContext) -> object:
        function = require_function(self.find(node, context), "a function that takes the request")
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise Mistake("a webhook's function cannot yield; for several injects, return a list")
        try:
            signature = inspect.signature(function, follow_wrapped=False)
        except (TypeError, ValueError):
            return function
        try:
            signature.bind(None)
        except TypeError:
            taken = ", ".join(signature.parameters)
            raise Mistake(f"the function is called with (request), but this one takes ({taken})") from None
        return function


@attrs.frozen(kw_only=True)
class WebhookSpec:
    name: Annotated[str, PathSegment("webhook")]
    """It is served at POST /hooks/NAME."""
    function: Annotated[Callable[..., Any], _Function()]
    """Takes the request, and returns an xmlpipeline.Inject, a list of them, or None."""
    signature: Scheme | None = None
    """How the sender signs. Left out, a request needs the role operator, unless the webhook is open."""
    secret_env: SecretEnv | None = None
    open: bool = False
    """Anyone may call it, since the function checks for itself."""
    timeout: Duration = 30.0
    """For the function."""
    loop: Loop | None = None
    """The event loop of an `async def` function. Left out, the organism's."""

    @property
    def needs_credential(self) -> bool:
        return self.signature is None and not self.open

    def check(self, section: Section) -> None:
        secret = self.secret_env
        if self.signature and secret is None:
            section.report("a signature needs 'secret_env', the variable that holds its secret", "signature")
        elif secret and not self.signature:
            section.report("a secret needs 'signature': stripe, github or standard", "secret_env")
        elif self.signature and self.open:
            section.report("'open' is for a webhook with no 'signature'; a signed one needs no key", "open")
        elif self.signature == "standard" and secret and not _STANDARD_SECRET.fullmatch(secret.value):
            section.report(f"{secret.variable} must hold whsec_ and then base64", "secret_env")


WEBHOOKS: ConfigSection[tuple[WebhookSpec, ...]] = ConfigSection("webhooks", tuple[WebhookSpec, ...], ())
