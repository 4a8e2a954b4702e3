organism: {name: briefing}

models:
  # Ollama, unless these variables say otherwise.
  smart:
    provider: openai
    base_url: ${MODEL_URL:-http://localhost:11434/v1}
    model: ${MODEL:-llama3.2}

agents:
  - name: word_count
    description: Counts the words of a text
    payload: {text: str}
    handler: briefing_tools.word_count
    stateless: true

runs:
  tasks:
    - name: facts
      description: List what is known about {topic}
    - name: pros
      description: Make the case for {topic}
      context: [$facts]
    - name: cons
      description: Make the case against {topic}
      context: [$facts]
    - name: brief
      description: Weigh the two cases and recommend one
      expected_output: At most 150 words
      context: [$pros, $cons]
      tools: [word_count]
      review: {timeout: 10m, on_timeout: continue}
