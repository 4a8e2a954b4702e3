organism: {name: nodes}
server: {rate_limit: {requests: 1000000}}
agents:
  - {name: first, payload: {number: int, text: str}, handler: nodes_handlers.wait, concurrency: 16}
