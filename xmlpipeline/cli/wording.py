"""Records and events as lines for people."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xmlpipeline import organism


def describe_reload(changes: "organism.Changes") -> str:
    groups = {
        "added": changes.added,
        "removed": changes.removed,
        "changed": changes.changed,
        "a restart is needed for": changes.needs_restart,
    }
    parts = [f"{label} {', '.join(names)}" for label, names in groups.items() if names]
    otherwise = "the sources have changed" if changes.sources_changed else "nothing has changed"
    return f"Reloaded: {'; '.join(parts) or otherwise}"
