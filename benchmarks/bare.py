"""A Quart-trio route that only reads JSON and answers: the most that POST /inject could do."""

import sys
from functools import partial
from typing import Any

import trio
from hypercorn.config import Config
from hypercorn.trio import serve
from quart import request
from quart_trio import QuartTrio

app = QuartTrio(__name__)


@app.post("/api/v1/inject")
async def inject() -> dict[str, Any]:
    return {"thread_id": (await request.get_json())["to"], "message_id": ""}


async def main(port: str) -> None:
    config = Config.from_mapping(bind=[f"127.0.0.1:{port}"], keep_alive_max_requests=10**9)
    async with trio.open_nursery() as nursery:
        [url] = await nursery.start(partial(serve, app, config))
        print(url, flush=True)


if __name__ == "__main__":
    trio.run(main, sys.argv[-1])
