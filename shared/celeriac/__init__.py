"""Durable LLM agent jobs on Celery workers. Everything public is named here or in `celeriac.testing`."""
