"""Webhooks: injects that another service asks for, in its own format.

The `api` checks a request's `signatures`. `delivery` gives it to the user's function, and commits the
injects that the function returns.
"""

from xmlpipeline.patterns.base import Pattern
from xmlpipeline.patterns.webhooks.api import api
from xmlpipeline.patterns.webhooks.config import WEBHOOKS
from xmlpipeline.patterns.webhooks.delivery import Webhooks

PATTERN = Pattern(section=WEBHOOKS, services=lambda spec: [Webhooks(spec)], api=api)
