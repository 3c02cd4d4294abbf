"""The blocking and asyncio clients. Both are thin: what they do is in `requests` and the store."""
