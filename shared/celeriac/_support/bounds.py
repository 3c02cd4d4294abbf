"""Hard bounds on input, set well above real use. docs/reliability.md lists them."""

MIB = 1024 * 1024

MAX_ID_CHARS = 256
MAX_PROMPT_CHARS = 8 * MIB
MAX_HISTORY_CHARS = 64 * MIB
MAX_HISTORY_MESSAGES = 100_000
MAX_TOOL_OUTPUT_CHARS = 16 * MIB
MAX_REPLY_BYTES = 8 * MIB
MAX_CALLS_PER_TURN = 1_000
MAX_AGENTS_FILE_BYTES = 4 * MIB
MAX_AGENTS_FILE_DEPTH = 50
MAX_AGENTS_FILE_NODES = 200_000
MAX_DELEGATION_DEPTH = 3
MAX_DEPLOY_SECONDS = 600
"""How long work waits for a worker that has its agent or tool."""
