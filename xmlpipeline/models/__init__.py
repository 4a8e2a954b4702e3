"""Models: providers, the one loop that drives them, and MCP tools.

A call goes `agent` > `loop` > `calling` > `providers`, and the model's own calls go through `toolbox`.
`service` makes all of it from a config.
"""

from xmlpipeline.models.aliases import StandIn
from xmlpipeline.models.answers import Answer
from xmlpipeline.models.chat import Completion, ModelError, ToolCall, Turn, Usage
from xmlpipeline.models.conversation import Conversation
from xmlpipeline.models.job import Job, Observer, Outcome, Steering, Tool, ToolError, ToolResult
from xmlpipeline.models.loop import run_loop
from xmlpipeline.models.service import Models, ModelService, open_models
from xmlpipeline.models.toolbox import ask_text, view_text

__all__ = [
    "Answer",
    "Completion",
    "Conversation",
    "Job",
    "ModelError",
    "ModelService",
    "Models",
    "Observer",
    "Outcome",
    "StandIn",
    "Steering",
    "Tool",
    "ToolCall",
    "ToolError",
    "ToolResult",
    "Turn",
    "Usage",
    "ask_text",
    "open_models",
    "run_loop",
    "view_text",
]
