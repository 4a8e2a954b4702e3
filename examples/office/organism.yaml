# A newsroom for the office to watch. It calls no model, so it needs no key.
organism:
  name: newsroom

server:
  origins: [http://localhost:5173]

agents:
  - name: editor
    description: Takes a topic, and sees each story about it into print
    agent: true
    handler: newsroom.edit
    peers: [reporter, writer, fact-checker, press]

  - name: reporter
    description: Looks into one side of a topic
    agent: true
    handler: newsroom.report
    concurrency: 1

  - name: writer
    description: Turns notes into a headline
    agent: true
    handler: newsroom.write

  - name: fact-checker
    description: Fails any headline that overstates its case
    agent: true
    handler: newsroom.check

  - name: press
    description: Prints a story, and tells the world
    handler: newsroom.publish
