agents:
  - id: support
    instructions: You answer questions about orders. Look an order up before you say anything about it.
    model:
      provider: openai
      name: ${MODEL_NAME:-gpt-5.4-mini}
      base_url: ${MODEL_URL:-https://api.openai.com/v1}
    tools: [shop:find_order]
