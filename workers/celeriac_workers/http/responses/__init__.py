"""The Responses API.

No response is stored. Each is rebuilt from its run's events by rules that depend on nothing else, so every
replica gives it the same items and sequence numbers at any time.
"""
