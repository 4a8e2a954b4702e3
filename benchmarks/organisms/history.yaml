organism: {name: history, grace: 0}
store: ${STORE:-memory}
server: {rate_limit: {requests: 1000000}}
models:
  mock: {provider: openai, model: mock, base_url: "${MODEL_URL:-http://127.0.0.1:9/v1}"}
agents:
  - {name: echo, handler: history_handlers.echo}
  - {name: talk, handler: history_handlers.talk}
  - {name: fail, handler: history_handlers.fail}
  - {name: wait, handler: history_handlers.wait}
  - {name: add, handler: history_handlers.add}
  - {name: vote, handler: history_handlers.vote}
  - {name: finish, handler: history_handlers.finish}
  - {name: guarded, handler: history_handlers.echo, approval: true}
schedules:
  - {name: yearly, every: 365d, to: echo, payload: {text: tick}, overlap: allow}
webhooks:
  - {name: hook, function: history_handlers.hook}
mcp_server: {agents: [echo]}
runs:
  max_concurrent: 1000
  max_retained: 20
  tasks: [{description: Say something}]
teams:
  programs: {finisher: {agent: finish}}
