organism: {loop: asyncio}
resources:
  pool: pools.open_pool
  engine: pools.open_engine
  http: pools.open_session
agents:
  - {name: order, function: pools.order}
