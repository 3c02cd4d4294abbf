"""What all HTTP adapters build on: transport, framing, errors, schemas and the shape of a dialogue."""
