organism: {name: schedules}
cluster: {lease: 3s}
agents:
  - {name: third, handler: relay_handlers.third}
schedules:
  - {name: tick, every: 200ms, to: third, payload: {number: 1, text: 1ab}, overlap: allow}
