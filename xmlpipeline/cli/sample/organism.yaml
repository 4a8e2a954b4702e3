# console -> greeter -> shouter -> response-handler -> console
organism:
  name: hello-world
  replay: strict  # A step that takes another course when it is repeated stops, as a dead letter.

server:
  host: 127.0.0.1

agents:
  - name: greeter
    description: Greeting agent - forwards to shouter
    agent: true
    payload_class: handlers.hello.Greeting
    handler: handlers.hello.greet
    peers: [shouter]

  - name: shouter
    description: Puts a greeting in capitals
    agent: true
    payload_class: handlers.hello.GreetingResponse
    handler: handlers.hello.shout
    peers: [response-handler]

  - name: response-handler
    description: Answers whoever wanted the greeting
    payload_class: handlers.hello.ShoutedResponse
    handler: handlers.hello.respond

  - name: host
    description: Asks greeter, and keeps a guest list for each thread
    agent: true
    payload_class: handlers.hello.Greeting
    handler: handlers.hello.host
    peers: [greeter]

  # A plain function needs one line. Remove the # to try it:
  # - {name: initials, function: handlers.hello.initials}
