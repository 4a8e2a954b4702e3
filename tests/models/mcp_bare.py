"""A stdio MCP server with no library, which starts at once: for the tests that start one again and again."""

import json
import os
import sys
import time


def result_of(method, params):
    if method == "initialize":
        about = {"name": "bare", "version": "1"}
        return {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": about}
    if method == "tools/list":
        schema = {"type": "object", "properties": {"after": {"type": "string"}}}
        tools = [{"name": name, "inputSchema": schema} for name in ("add", "pid", "die")]
        backtracking = {"type": "object", "properties": {"word": {"type": "string", "pattern": "^(a+)+$"}}}
        return {"tools": [*tools, {"name": "spell", "inputSchema": backtracking}]}
    if method != "tools/call":
        return None
    if params["name"] == "die":
        os._exit(1)
    while not os.path.exists(params.get("arguments", {}).get("after", ".")):
        time.sleep(0.01)
    return {"content": [{"type": "text", "text": str(os.getpid())}]}


for request in map(json.loads, sys.stdin):
    if "id" in request:
        result = result_of(request["method"], request.get("params"))
        answer = {"result": result} if result else {"error": {"code": -32601, "message": "Method not found"}}
        print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}), flush=True)
