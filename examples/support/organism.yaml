organism:
  name: support
  description: A shop's help desk
  replay: strict

server:
  origins: ["${SHOP_URL}"]                # the page that has the chat
  rate_limit: {requests: 60, per: 60s}    # for each customer

limits:
  max_cost: 0.25                          # dollars, for each message
  max_user_cost: 2                        # dollars a day, for each customer
  max_payload: 64kB

auth:
  jwt: {secret_env: JWT_SECRET, issuer: shop, audience: support, default_role: user}
  keys: [{key_env: STAFF_KEY, role: operator, name: staff}]

models:
  smart:
    provider: ${MODEL_PROVIDER:-openai}
    model: ${MODEL}
    base_url: ${MODEL_URL:-}
    price: {input: "${INPUT_PRICE:-}", output: "${OUTPUT_PRICE:-}"}    # left out: its list price

resources:
  db: shop.open_db

agents:
  - name: triage
    description: Greets customers, and says where their orders are.
    public: true                          # the only agent that a customer can address
    model: smart
    prompt: >
      You are the front desk of a tea shop. Answer briefly, in plain text. Look orders up; never guess.
      Hand refunds to billing.
    peers: [my_orders]
    handoffs: [billing]

  - name: billing
    description: Sees to refunds.
    model: smart
    prompt: >
      You see to refunds in a tea shop. Answer briefly, in plain text. Refund an order only when the customer has said
      which one. Hand anything else to triage.
    peers: [my_orders, refund]
    handoffs: [triage]

  # No model has pay_back as a peer, so every payment goes through the checks in refund.
  - {name: my_orders, function: shop.my_orders}
  - {name: refund, function: shop.refund, peers: [pay_back]}
  - {name: pay_back, function: shop.pay_back, approval: shop.is_large, peers: [follow_up]}
  - {name: follow_up, function: shop.follow_up}
