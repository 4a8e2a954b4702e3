"""Models: providers, the one loop that drives them, and MCP tools.

A call goes `agent` > `loop` > `retry` > `providers`, and the model's own calls go through `toolbox`.
`service` makes all of it from a config, and `mcp` adds the tools of MCP servers.
"""

from xmlpipeline.models.aliases import ProviderFactory
from xmlpipeline.models.answers import AnswerFormat
from xmlpipeline.models.chat import Completion, ModelError, ToolCall, Turn
from xmlpipeline.models.conversation import Conversation
from xmlpipeline.models.job import Job, JobResult, Observer, Overrides, Tool, ToolError, ToolResult
from xmlpipeline.models.loop import run_loop
from xmlpipeline.models.mcp.records import TOOL_REPLY
from xmlpipeline.models.service import Models, ModelService, open_models
from xmlpipeline.models.toolbox import ask_text, model_view, view_text
