organism: {name: research}

models:
  # Ollama, unless these variables say otherwise. README.md shows the hosted providers.
  smart:
    provider: openai
    base_url: ${MODEL_URL:-http://localhost:11434/v1}
    model: ${MODEL:-llama3.2}

agents:
  - name: researcher
    description: Answers a question from the library, and publishes the answer if asked to
    payload: {question: str}
    model: smart
    prompt: |
      You answer questions about the solar system. Search the library first, and say only what it supports.
      If you are asked to publish, publish one short note with your finding.
    peers: [search, publish]

  - name: search
    description: Finds the entries of the library that hold any of the words
    payload: {words: str}
    reply: {entries: "list[str]"}
    handler: research_tools.search
    stateless: true

  - name: publish
    description: Publishes a note
    payload: {title: str, body: str}
    handler: research_tools.publish
    approval: true
