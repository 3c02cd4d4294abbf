# What docker-compose.yml runs unless AGENTS_DIR names a folder of your own.
agents:
  - id: assistant
    instructions: You answer questions about Python's email package. Read its source before you answer.
    model: ${CELERIAC_MODEL:-openai:gpt-5.4-mini}
    tools: [celeriac_workers.demo.files:list_files, celeriac_workers.demo.files:read_file]
    limits:
      max_tool_calls: 30
      max_parallel_tools: 4
