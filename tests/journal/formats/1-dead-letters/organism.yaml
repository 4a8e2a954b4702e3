organism: {name: dead-letters}
limits: {max_messages: 8}
agents:
  - {name: actor, handler: script_agents.follow, peers: [actor]}
