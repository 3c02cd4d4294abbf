"""A shop whose support agent reads its orders."""
