"""A limit on the lines that an MCP server's program writes.

The library gathers a line whatever its length, and owns the pipe. It does let us name the text encoding,
so this module registers a UTF-8 whose decoder fails on a line that is too long. That closes the connection.
"""

import codecs
import logging
from encodings import utf_8
from typing import Any

logger = logging.getLogger(__name__)

MAX_LINE_BYTES = 64 * 1024 * 1024
ENCODING = "xmlpipeline_mcp_utf_8"


class _Decoder(utf_8.IncrementalDecoder):
    _length = 0
    """Of the line that has not ended yet."""

    def decode(self, input: Any, final: bool = False) -> str:
        first, line_break, rest = input.partition(b"\n")
        self._length += len(first)
        if self._length > MAX_LINE_BYTES:
            problem = f"an MCP server wrote a line of more than {MAX_LINE_BYTES} bytes"
            logger.warning(problem)
            raise ValueError(problem)
        if line_break:
            self._length = len(rest.rpartition(b"\n")[2])
        return super().decode(input, final)


_UTF_8 = codecs.lookup("utf-8")
_CODEC = codecs.CodecInfo(_UTF_8.encode, _UTF_8.decode, incrementaldecoder=_Decoder, name=ENCODING)
codecs.register({ENCODING: _CODEC}.get)
