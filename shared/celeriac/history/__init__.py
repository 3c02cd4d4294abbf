"""Converts between our messages and OpenAI's chat format, for `submit(history=)` and `export`."""

from celeriac.history.base import OWN_KEY
from celeriac.history.files import read_history
from celeriac.history.reading import from_openai
from celeriac.history.writing import to_openai

__all__ = ["OWN_KEY", "from_openai", "read_history", "to_openai"]
