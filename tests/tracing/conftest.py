from tests.support.collector import collector
from tests.support.llm import llm, llm_server

__all__ = ["collector", "llm", "llm_server"]
