organism: {name: threads}
agents:
  - {name: stamp, handler: threads_handlers.stamp}
