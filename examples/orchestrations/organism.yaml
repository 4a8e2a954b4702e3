organism: {name: help-desk}

models:
  local:
    provider: openai
    base_url: ${MODEL_URL:-http://localhost:11434/v1}
    model: ${MODEL:-llama3.2}

agents:
  - name: billing
    description: Looks up the invoices that a question mentions
    payload: {question: str}
    handler: help_desk.billing

  - name: shipping
    description: Looks up the parcels that a question mentions
    payload: {question: str}
    handler: help_desk.shipping

  - name: screen
    description: Keeps card numbers away from the team
    payload: {message: str}
    reply: {action: str, reason: str?}
    handler: help_desk.screen
