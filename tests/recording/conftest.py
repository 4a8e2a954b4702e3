from tests.support.llm import llm, llm_server

__all__ = ["llm", "llm_server"]
