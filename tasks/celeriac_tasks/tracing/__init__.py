"""OpenTelemetry spans for runs, model calls and tool calls."""
