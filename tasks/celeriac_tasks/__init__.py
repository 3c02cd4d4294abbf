"""The work of each step: turn, tool, summarize and merge."""
