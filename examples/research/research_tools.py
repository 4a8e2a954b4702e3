"""The researcher's two tools."""

import re
from pathlib import Path

LIBRARY = (
    "Mercury is the smallest planet, and goes round the Sun in 88 days.",
    "Venus is the hottest planet, because its thick carbon dioxide atmosphere traps heat.",
    "Mars has two moons, Phobos and Deimos.",
    "Jupiter is the largest planet. Its moon Ganymede is larger than Mercury.",
    "Saturn's moon Titan has lakes of liquid methane.",
)

NOTES = Path(__file__).parent / ".xmlpipeline" / "notes"


async def search(payload, ctx):
    words = re.findall(r"\w{4,}", payload["words"].lower())
    return {"entries": [entry for entry in LIBRARY if any(word in entry.lower() for word in words)]}


def publish(payload, ctx):
    # Named for the message, so that a step repeated after a crash writes the same file again.
    note = NOTES / f"{ctx.message_id}.md"
    NOTES.mkdir(parents=True, exist_ok=True)
    note.write_text(f"# {payload['title']}\n\n{payload['body']}\n", encoding="utf-8")
    return {"text": f"Published as {note.name}"}
