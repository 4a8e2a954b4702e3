"""The route."""

import attrs

from xmlpipeline.patterns.kernel import Injection
from xmlpipeline.web.errors import plain_error
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, Call

from .greeter import GREETER, Visitor

api = Api("Greetings", prefixes=["/api/greetings"], error=plain_error)


@attrs.frozen
class GreetingStarted:
    thread_id: str


@api.route("POST", "/api/greetings", role=Role.OPERATOR, status=202)
async def start_greeting(call: Call, body: Visitor) -> GreetingStarted:
    """Greet a visitor."""
    receipt = await call.pump.inject(Injection(GREETER, body), builtin=True)
    return GreetingStarted(receipt.thread_id)
