"""The model names that the providers' SDKs list, and which of them are on their way out."""

import inspect
import re
import typing

from anthropic.resources.messages import messages
from anthropic.types import Model
from genai_prices.data_snapshot import get_snapshot
from openai.types.shared import all_models, chat_model


def _literals(kind):
    for part in typing.get_args(kind):
        yield from [part] if isinstance(part, str) else _literals(part)


def listed(price_list):
    [provider] = [each for each in get_snapshot().providers if each.id == price_list]
    return provider.models


def deprecated():
    # OpenAI's SDK says so only in the text below the type.
    notes = inspect.getsource(chat_model).partition("Deprecated values:")[2]
    names = {*re.findall(r'"([\w.-]+)"', notes), *messages.DEPRECATED_MODELS}
    makers = ("openai", "anthropic", "google", "mistral", "deepseek")
    return names | {model.id for maker in makers for model in listed(maker) if model.deprecated}


def current_in_sdks():
    """Pairs of a provider and a name."""
    gone = deprecated()
    kinds = {"openai": all_models.AllModels, "anthropic": Model}
    return [(maker, name) for maker, kind in kinds.items() for name in _literals(kind) if name not in gone]
