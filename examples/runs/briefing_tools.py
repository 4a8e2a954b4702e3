"""The briefing's one tool."""

from typing import Any

from xmlpipeline import Context


async def word_count(payload: Any, ctx: Context) -> dict[str, str]:
    return {"text": str(len(payload.text.split()))}
