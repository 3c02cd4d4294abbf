"""Context management."""
