organism: {name: replay}
models:
  chat: {provider: openai, model: chat, base_url: "${MODEL_URL}"}
  quick: {provider: openai, model: quick, base_url: "${MODEL_URL}"}
  tasks: {provider: openai, model: tasks, base_url: "${MODEL_URL}"}
  lead: {provider: openai, model: lead, base_url: "${MODEL_URL}"}
agents:
  - {name: charge, handler: replay_agents.answer}
  - {name: slow, handler: replay_agents.answer}
  - {name: stuck, handler: replay_agents.answer}
  - {name: guarded, handler: replay_agents.answer, approval: true}
  - {name: silent, handler: replay_agents.silent}
  - {name: broken, handler: replay_agents.broken}
  - {name: flaky, handler: replay_agents.flaky}
  - {name: retrying, handler: replay_agents.flaky, retry: {attempts: 2, backoff: 1h}}
  - {name: sleeper, handler: replay_agents.sleeper}
  - {name: timeouts, handler: replay_agents.timeouts, peers: [slow, stuck]}
  - {name: results, handler: replay_agents.results}
  - {name: asks, handler: replay_agents.asks, peers: ["*"]}
  - {name: dead, handler: replay_agents.dead, peers: [charge, broken, flaky]}
  - {name: relay, handler: replay_agents.relay, peers: [slow]}
  - {name: chat, model: chat, prompt: Be brief., peers: [charge, slow]}
runs: {model: quick}
orchestrations:
  webhook_hosts: ["${WEBHOOK_HOST}"]
teams:
  roots: [/]
  turn_timeout: 36500d
  programs:
    model: {model: quick}
    slow: {agent: slow}
