organism:
  name: payments
  replay: strict
cluster: {lease: 5s}
agents:
  - {name: checkout, handler: payments_handlers.checkout, peers: [credit], concurrency: 64}
  - {name: credit, handler: payments_handlers.credit, approval: true}
