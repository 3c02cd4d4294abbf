"""Facts about importable names, by inspection of whichever version is imported."""

import dataclasses
import importlib
import inspect
import re

MODULES = ["celeriac", "celeriac.testing", "celeriac_workers", "celeriac_tasks.providers"]
# A client makes these, so their constructors are private.
_HANDLES = {"Run", "Session", "AsyncRun", "AsyncSession"}
_PROTOCOLS = {"__enter__", "__exit__", "__aenter__", "__aexit__", "__add__"}
_TOOL_OPTIONS = {
    "name": "other",
    "description": "Text.",
    "parameters": {"type": "object", "properties": {}},
    "idempotent": True,
    "timeout": 5,
    "retries": 2,
    "max_output_chars": 500,
    "queue": "gpu",
    "max_concurrency": 3,
    "requires_approval": True,
}


def names(client):
    found = {}
    for module in map(importlib.import_module, MODULES):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    # These have no public name, but a program is handed them.
    overview = client.overview()
    found["Client.overview()"] = type(overview)
    found["Client.overview().workers[]"] = type(overview.workers[0])
    found["Client.overview().queues[]"] = type(overview.queues[0])
    for path, value in found.items():
        yield path, "exists"
        if inspect.isclass(value):
            yield from _class(path, value)
        elif callable(value):
            yield from _function(path, value)
    yield from _tool_options()


def _tool_options():
    """`tool` takes these as `**options`, so its signature does not show them."""
    from celeriac import tool

    def probe(**arguments):
        """Does nothing."""

    plain = tool(probe)
    for name, value in _TOOL_OPTIONS.items():
        given = tool(probe, **{name: value})
        yield f"celeriac.tool({name})", "accepted"
        if name not in ("description", "parameters"):  # These two go into the schema.
            yield f"celeriac.tool({name}) given", getattr(given, name)
            yield f"celeriac.tool({name}) default", getattr(plain, name)


def _class(path, cls):
    if issubclass(cls, BaseException):
        for base in cls.__mro__[1:-1]:
            yield f"{path} is a {base.__name__}", "yes"
    if dataclasses.is_dataclass(cls):
        for position, field in enumerate(dataclasses.fields(cls)):
            yield f"{path}.{field.name}", f"field {position}"
    is_made_by_users = cls.__name__ not in _HANDLES and not getattr(cls, "_is_protocol", False)
    if is_made_by_users and inspect.isfunction(cls.__init__):
        yield from _function(path, cls)
    for name, member in inspect.getmembers(cls):
        if name.startswith("_") and name not in _PROTOCOLS:
            continue
        if isinstance(member, property):
            yield f"{path}.{name}", "property"
        elif name in _PROTOCOLS:
            yield f"{path}.{name}", "exists"
        elif inspect.isfunction(member) or inspect.ismethod(member):
            yield from _function(f"{path}.{name}", member)


def _function(path, function):
    yield f"{path}()", "awaited" if inspect.iscoroutinefunction(function) else "called"
    required = []
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, parameter in enumerate(parameters):
        kind = parameter.kind.description
        is_positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        yield f"{path}({parameter.name})", f"{kind} {position}" if is_positional else kind
        if parameter.default is not parameter.empty:
            yield f"{path}({parameter.name}) default", repr(parameter.default)
        elif not kind.startswith("variadic"):
            required.append(parameter.name)
    yield f"{path}() requires", required


def tasks(agents_file):
    from celery import Celery

    import celeriac_workers

    by_position, by_name = Celery(set_as_current=False), Celery(set_as_current=False)
    celeriac_workers.register_tasks(by_position, agents_file)
    celeriac_workers.register_tasks(app=by_name, agents_file=agents_file)
    apps = {
        "register_tasks by position": by_position,
        "register_tasks by name": by_name,
        "celeriac_workers.celery": celeriac_workers.celery,
    }
    for source, app in apps.items():
        for name in app.tasks:
            if not name.startswith("celery."):
                yield f"{source}: {name}", "exists"


def commands():
    import typer

    from celeriac_workers.cli import app

    root = typer.main.get_command(app)
    yield from _command("celeriac", root)
    for flag in root.context_settings["help_option_names"]:
        yield f"celeriac {flag}", "flag"
    for name, command in root.commands.items():
        yield from _command(name, command)


def _command(name, command):
    required = []
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in arguments:
            spellings, kind = [f"argument {arguments.index(parameter)}"], parameter.metavar
        else:
            spellings = parameter.opts + parameter.secondary_opts
            kind = "flag" if parameter.is_flag else "values" if parameter.multiple else "value"
        for spelling in spellings:
            path = f"{name} {spelling}"
            yield path, kind
            # Makers retire models, so `init` may suggest another.
            if parameter.default is not None and path != "init --model":
                yield f"{path} default", str(parameter.default)
            if parameter.envvar:
                yield f"{path} variable", parameter.envvar
            for choice in _choices(command, parameter):
                yield f"{path} {choice}", "choice"
        if parameter.required:
            required.append(spellings[0])
    yield f"{name} requires", required


def _choices(command, parameter):
    """Read from the help, since versions of Typer keep them in different places."""
    usage, _ = parameter.get_help_record(command.context_class(command)) or ("", "")
    listed = re.search(r"[\w-]+(\|[\w-]+)+", usage)
    return listed[0].split("|") if listed else []
