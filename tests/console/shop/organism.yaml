organism: {name: shop}

agents:
  - name: greeter
    description: Greets by name
    agent: true
    payload: {name: str}
    handler: shop_agents.greet
    peers: [shouter]
  - name: shouter
    description: Puts text in capitals
    payload: {text: str}
    handler: shop_agents.shout
  - name: orders
    description: Says what it was given
    payload_class: shop_agents.Order
    handler: shop_agents.describe
  - name: payments
    description: Needs a person's consent
    payload_class: shop_agents.Payment
    handler: shop_agents.describe
    approval: true
  - name: flaky
    description: "<img src=x onerror=alert(1)> \e[31mred"
    payload: {text: str}
    handler: shop_agents.fail_once
  - name: writer
    description: Streams its text between two signals
    agent: true
    payload: {text: str}
    handler: shop_agents.stream
  - name: foreman
    description: Asks keyed shouters
    agent: true
    payload: {parts: int}
    handler: shop_agents.share_out
    peers: ["*"]
