"""The agents file: its models, and how it is read."""
