"""How large a request's body or a socket's frame may be.

Bytes alone do not bound what it costs to parse: `<a/>` takes thirty times its size in memory.
"""

from xmlpipeline.settings import OrganismSpec


def max_body(spec: OrganismSpec) -> int:
    """In bytes. By default, the largest payload fits even with JSON's escapes."""
    return spec.server.max_body or _default_body(spec)


def max_json_values(spec: OrganismSpec) -> int:
    """No payload within `max_payload` has more, since a value is stored in two bytes at least."""
    return max(max_body(spec), _default_body(spec)) // 8


def max_xml_nodes(spec: OrganismSpec) -> int:
    """Half as many, since an element or an attribute takes four bytes at least."""
    return max_json_values(spec) // 2


def _default_body(spec: OrganismSpec) -> int:
    return max(4 * spec.limits.max_payload, 1024 * 1024)
