"""Finds the objects that an agents file names as `module:attribute`."""

import importlib
from functools import partial
from typing import Any

from celeriac.errors import ConfigError


def is_import_spec(spec: str) -> bool:
    module, _, attribute = spec.partition(":")
    # A file such as `my-tools.py` cannot be named in an import statement, but it can be imported.
    return all(part.replace("-", "_").isidentifier() for part in module.split(".")) and all(
        part.isidentifier() for part in attribute.split(".")
    )


def resolve(value: object) -> Any:
    """The object that a setting stands for. Text is imported, and anything else is the object itself."""
    return import_object(value) if isinstance(value, str) else value


def name_of(value: object) -> str:
    """What to call a setting's object in messages: `module:attribute`, as an agents file would.

    Never its repr, which may show a key that the object holds.
    """
    if isinstance(value, str):
        return value
    value = getattr(value, "__wrapped__", value)
    while isinstance(value, partial):
        value = value.func
    named: Any = value if isinstance(getattr(value, "__qualname__", None), str) else type(value)
    return f"{named.__module__}:{named.__qualname__}"


def import_object(spec: str) -> Any:
    """Import `package.module:attribute`, where the attribute may be dotted too."""
    if not is_import_spec(spec):
        raise ConfigError(f"Cannot import {spec!r}: write it as module:attribute, such as mytools:search")
    module, _, attribute = spec.partition(":")
    try:
        found: Any = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ConfigError) and module.startswith("celeriac_tasks."):
            raise  # Our own module names the extra that it lacks. The user never wrote its path.
        hint = " (leave out the .py)" if module.endswith(".py") else ""
        raise ConfigError(f"Cannot import {spec!r}: {_cause(error)}{hint}") from error
    # The path shows when a module of the same name elsewhere has hidden the user's own.
    owner = getattr(found, "__file__", None) or module
    for name in attribute.split("."):
        try:
            found = getattr(found, name)
        except AttributeError:
            from difflib import get_close_matches

            hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, dir(found), 1))
            raise ConfigError(f"Cannot import {spec!r}: {owner} has no attribute {name!r}.{hint}") from None
        except Exception as error:
            raise ConfigError(f"Cannot import {spec!r}: {_cause(error)}") from error
        owner = name
    return found


def _cause(error: BaseException) -> str:
    """The error, with the line of the innermost module that was being imported."""
    place = ""
    trace = error.__traceback__
    while trace:
        if trace.tb_frame.f_code.co_name == "<module>":
            place = f" ({trace.tb_frame.f_code.co_filename}, line {trace.tb_lineno})"
        trace = trace.tb_next
    return f"{type(error).__name__}: {error}{place}"
