"""The id under which every API shows an agent."""

import uuid

_AGENT_NAMESPACE = uuid.uuid5(uuid.NAMESPACE_URL, "urn:xmlpipeline:agent")


def agent_id(name: str) -> str:
    """A UUID that is the same for a name in every organism and every release."""
    return str(uuid.uuid5(_AGENT_NAMESPACE, name))
