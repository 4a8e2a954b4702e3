organism: {name: archive}
models:
  smart: {provider: openai, model: mock, base_url: "${MODEL_URL}"}
agents:
  - {name: order, handler: archive_agents.order, peers: [charge, ship]}
  - {name: charge, handler: archive_agents.answer}
  - {name: ship, handler: archive_agents.ship}
  - {name: slow, handler: archive_agents.answer}
  - {name: guarded, handler: archive_agents.answer, approval: true}
  - {name: flaky, handler: archive_agents.flaky}
  - {name: chat, model: smart, prompt: Be brief., peers: [slow]}
runs:
  tasks:
    - {name: draft, description: "Draft {topic}", review: {}}
    - {name: polish, description: Polish it}
teams:
  roots: [/]
  turn_timeout: 36500d
  programs:
    quick: {agent: charge}
    slow: {agent: slow}
