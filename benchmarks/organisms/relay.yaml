organism: {name: relay}
agents:
  - {name: first, handler: relay_handlers.first, peers: [second]}
  - {name: second, handler: relay_handlers.second, peers: [third]}
  - {name: third, handler: relay_handlers.third}
  - {name: waiter, handler: relay_handlers.waiter}
