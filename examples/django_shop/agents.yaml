model:
  provider: openai
  name: ${MODEL_NAME:-gpt-5.4-mini}
  base_url: ${MODEL_URL:-https://api.openai.com/v1}

agents:
  - id: support
    instructions: Answer questions about the customer's orders.
    tools: [shop.tools:order_status]
  - id: reporter
    instructions: Report on the shop's orders in one sentence.
    tools: [shop.tools:count_orders]
