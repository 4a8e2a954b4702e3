"""The id under which every API shows an agent."""

import uuid

_AGENT_NAMESPACE = uuid.uuid5(uuid.NAMESPACE_URL, "urn:xmlpipeline:agent")


def agent_id(name: str) -> str:
    """The same for a name in every organism, and for ever."""
    return str(uuid.uuid5(_AGENT_NAMESPACE, name))
