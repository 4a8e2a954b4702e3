organism: {name: crash}
cluster: {lease: 2s}
models:
  mock: {provider: openai, model: mock, base_url: "${MODEL_URL:-http://127.0.0.1:9/v1}"}
resources:
  lock: {open: crash_handlers.open_lock, loop: asyncio}
agents:
  - {name: front, handler: crash_handlers.front, peers: [worker]}
  - {name: worker, handler: crash_handlers.worker, peers: [counter, audit]}
  - {name: counter, handler: crash_handlers.counter}
  - {name: audit, handler: crash_handlers.audit}
  - {name: guarded, handler: crash_handlers.guarded, approval: crash_handlers.needs_approval}
  - {name: desk, function: crash_handlers.desk, loop: asyncio, peers: [counter]}
  - {name: planner, handler: crash_handlers.planner, peers: [clock]}
  - {name: clock, handler: crash_handlers.clock}
  - {name: waiter, handler: crash_handlers.waiter, peers: [audit]}
  - {name: triage, model: mock, payload: {number: int}, handoffs: [billing]}
  - {name: billing, model: mock, payload: {number: int}, description: Says which numbers it has heard.}
webhooks:
  - {name: pair, function: crash_handlers.on_delivery, signature: github, secret_env: WEBHOOK_SECRET}
schedules:
  - {name: tick, every: 2s, to: audit, payload: {number: 0}, overlap: allow}
