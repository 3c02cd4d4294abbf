"""The kinds of value that settings take. No message here quotes a value: it may be a secret."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer

from celeriac._support.bounds import MAX_ID_CHARS
from celeriac._support.imports import is_import_spec, name_of

PROVIDERS = (
    "openai",
    "openai-responses",
    "azure",
    "anthropic",
    "gemini",
    "vertex",
    "anthropic-vertex",
    "deepseek",
    "bedrock",
    "mistral",
    "groq",
    "openrouter",
    "ollama",
    "xai",
    "together",
    "fireworks",
    "cerebras",
    "deepinfra",
    "dashscope",
    "moonshot",
    "minimax",
    "zai",
)
# Far above any real setting, and still exact in Redis's Lua and as milliseconds.
_LARGEST = 10**12
LONGEST_WAIT = 10**9
CLOSE = 0.8
"""How alike two names must be for one to be offered in place of the other."""
_SECRET_WORD = re.compile(
    r"(key|token|secret|password|passwd|credentials?|authorization|cookie|(?<![a-z])(auth|pass|pat))(?![a-z])"
)


def nearest(word: str, choices: Iterable[str], cutoff: float = 0) -> str | None:
    return next(iter(get_close_matches(word[:100], list(choices), 1, cutoff)), None)


def snake_case(key: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", key).lower()


def is_secret_name(name: str) -> bool:
    """True for `API_KEY`, `accessToken` and `--password`, but not for `MAX_TOKENS` or `token_counter`."""
    name = snake_case(name[:200])
    return bool(_SECRET_WORD.search(name)) and not re.search(
        r"(env|limit|counter|file|path|(per|max)_token)$", name
    )


def fold(name: str) -> str:
    """A provider or strategy name, whatever its case and separators."""
    return re.sub(r"[\s_-]", "", name).lower()


def choose(value: Any, choices: Iterable[str]) -> Any:
    """The choice that `value` spells, or else `value`."""
    if not isinstance(value, str):
        return value
    return next((choice for choice in choices if fold(choice) == fold(value)), value)


def flag(value: Any) -> Any:
    """The bool that `value` spells, or else `value`."""
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if isinstance(value, str) and re.fullmatch(r"[\d.]+,[\d,.]+", value):
        raise ValueError("must be a number with no comma, such as 10_000 or 0.5")
    return value


def _whole(value: Any) -> Any:
    if isinstance(value, str):
        if re.fullmatch(r"\s*\d+\.\d{3}\s*", value):
            raise ValueError("must be a whole number; group thousands with _, as in 10_000")
        if re.fullmatch(r"\d+(\.\d+)?[eE]\+?\d\d?", value):
            return float(value)
    return _number(value)


def _name(value: str) -> str:
    value = value.strip()
    if not value or not value.isprintable():
        raise ValueError("must be one line of printable text")
    return value


def _id(value: str) -> str:
    if len(value := _name(value)) > MAX_ID_CHARS:
        raise ValueError(f"must have at most {MAX_ID_CHARS} characters")
    return value


def _importable(value: Any) -> Any:
    if isinstance(value, str) and not is_import_spec(value := value.strip()):
        raise ValueError("must be written as module:attribute, with no space, such as mytools:search")
    return value


def _function(value: Any) -> Any:
    if not isinstance(value, str) and not callable(value):
        raise ValueError(f"must be a function or its module:attribute, not {type(value).__name__}")
    return _importable(value)


def _provider(value: str) -> str:
    value = str(choose(value.strip(), PROVIDERS))
    if value not in PROVIDERS and not is_import_spec(value):
        raise ValueError(unknown_provider(value))
    return value


def unknown_provider(name: str) -> str:
    close = "gemini" if fold(name) == "google" else nearest(name.lower(), PROVIDERS, 0.6)
    hint = f"Did you mean {close!r}? " if close else ""
    return f"names an unknown provider. {hint}The providers are {', '.join(PROVIDERS)}, or module:Class"


def _url(value: str) -> str:
    value = value.strip()
    try:
        parts = urlsplit(value)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not value.isprintable() or " " in value:
        raise ValueError("must be a URL that starts with http:// or https://")
    return value


def _variable(value: str) -> str:
    value = value.strip()
    # Some providers' keys would pass as names. Unlike names, they are long and mix digits with small letters.
    like_a_key = len(value) >= 30 and re.search("[a-z]", value) and len(re.findall(r"\d", value)) > 2
    if like_a_key or not re.fullmatch(r"[A-Za-z_]\w*", value, re.ASCII):
        raise ValueError("must be the name of a variable, such as OPENAI_API_KEY, and not the key itself")
    return value


def _header_name(value: str) -> str:
    if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", value, re.ASCII):
        raise ValueError("is not a valid header name")
    return value


def _header_value(value: str) -> str:
    if not re.fullmatch(r"[\t -~]*", value := value.strip()):
        raise ValueError("must be one line of ASCII text")
    return value


Count = Annotated[int, Field(ge=0, le=_LARGEST), BeforeValidator(_whole)]
Positive = Annotated[int, Field(ge=1, le=_LARGEST), BeforeValidator(_whole)]
Amount = Annotated[float, Field(ge=0, le=_LARGEST, allow_inf_nan=False), BeforeValidator(_number)]
Quantity = Annotated[float, Field(gt=0, le=LONGEST_WAIT, allow_inf_nan=False), BeforeValidator(_number)]
Seconds = Annotated[float, Field(ge=0, le=LONGEST_WAIT, allow_inf_nan=False), BeforeValidator(_number)]
Share = Annotated[float, Field(gt=0, le=1, allow_inf_nan=False), BeforeValidator(_number)]
Flag = Annotated[bool, BeforeValidator(flag)]
Name = Annotated[str, AfterValidator(_name)]
Id = Annotated[str, AfterValidator(_id)]
_BY_NAME = PlainSerializer(name_of, when_used="json-unless-none")
Importable = Annotated[Any, AfterValidator(_importable), _BY_NAME]
"""An object, or the `module:attribute` that a worker imports it by."""
Function = Annotated[Any, AfterValidator(_function), _BY_NAME]
"""An `Importable` that can be called."""
ProviderName = Annotated[str, AfterValidator(_provider)]
Url = Annotated[str, AfterValidator(_url)]
VariableName = Annotated[str, AfterValidator(_variable)]
Headers = dict[Annotated[str, AfterValidator(_header_name)], Annotated[str, AfterValidator(_header_value)]]
