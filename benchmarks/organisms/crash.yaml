organism: {name: crash}
cluster: {lease: 2s}
agents:
  - {name: front, handler: crash_handlers.front, peers: [worker]}
  - {name: worker, handler: crash_handlers.worker, peers: [counter, audit]}
  - {name: counter, handler: crash_handlers.counter}
  - {name: audit, handler: crash_handlers.audit}
  - {name: guarded, handler: crash_handlers.audit, approval: true}
