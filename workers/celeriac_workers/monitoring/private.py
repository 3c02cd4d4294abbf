"""Every use of a name of Flower's. It documents its options and its HTTP API, but none of its Python.

Any release may change these names, so each use is checked first. What the server cannot do without
is a `ConfigError`. For the rest, Flower is left as it is and one line is logged.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any

from celery import Celery
from tornado.options import options
from tornado.template import DictLoader
from tornado.web import Application, RequestHandler, url

from celeriac.errors import ConfigError

logger = logging.getLogger("celeriac")


@dataclass
class Reach:
    """Something that Flower can be run without."""

    needs: tuple[str, ...]
    """The attributes that it uses, as dotted paths."""
    otherwise: str
    has_warned: bool = False

    def fits(self, target: object) -> bool:
        """Whether `target` has all that is needed."""
        try:
            attrgetter(*self.needs)(target)
        except AttributeError as error:
            if not self.has_warned:
                logger.warning("This version has no %s, so %s.", error.name, self.otherwise)
            self.has_warned = True
            return False
        return True


NEWCOMERS = Reach(
    ("events.state.workers", "workers", "update_workers"), "a worker's queues show only after a refresh"
)
TASKS = Reach(("events.state.tasks",), "runs and tasks do not link to each other")
PAGES = Reach(("base_handler.get_current_user", "blocks", "navigation"), "there is no Runs tab")
_BLOCKS = ("title", "navbar", "container", "extra_scripts")
_TAB = """
<li class="nav-item">
  <a class="nav-link{% if active_tab == 'runs' %} active{% end %}" href="{{ reverse_url('runs') }}"
    {% if active_tab == 'runs' %}aria-current="page"{% end %}>Runs</a>
</li>
"""


def _find(path: str) -> Any:
    """What `module:name` names in Flower, or None."""
    module, _, name = path.partition(":")
    try:
        return getattr(import_module(f"flower.{module}"), name, None)
    except ImportError:
        return None


def _need(path: str) -> Any:
    if (found := _find(path)) is None:
        raise _unsupported(path)
    return found


def _unsupported(name: str) -> ConfigError:
    return ConfigError(f"This version of Flower has no {name}, which Celeriac needs: install flower==2.2.0")


def _handler(path: str) -> type[RequestHandler]:
    found: type[RequestHandler] = _find(path) or RequestHandler
    return found


class FlowerPage(_handler("views:BaseHandler")):  # type: ignore[misc]
    """A page with Flower's login, and with the names that its templates use."""


class TaskPage(_handler("views.tasks:TaskView")):  # type: ignore[misc]
    """Flower's page of one task."""


def define_options() -> None:
    """Make Flower's options known to Tornado."""
    _need("options:default_options")
    # Without these, a Flower that is meant to be read-only or locked would be open.
    for name in ("read_only", "basic_auth", "auth", "url_prefix", "enable_events", "tasks_columns"):
        if name not in options:
            raise _unsupported(f"option {name}")


def read_environment() -> None:
    """Set the options that FLOWER_ variables give, or raise `ValueError`."""
    _need("command:apply_env_options")()


@dataclass(frozen=True, slots=True)
class SeenTask:
    """A task whose events Flower has had."""

    id: str
    name: str
    state: str
    received: float | None
    runtime: float | None


class Server:
    """Flower's application, made from the options as they stand."""

    def __init__(self, celery_app: Celery) -> None:
        _need("command:extract_settings")()
        self._flower = _need("app:Flower")(capp=celery_app, options=options, **_need("urls:settings"))
        for name in ("start", "start_http_server"):
            if not hasattr(self._flower, name):
                raise _unsupported(f"Flower.{name}")
        self.application: Application = self._flower
        self.prefix = f"/{options.url_prefix.strip('/')}" if options.url_prefix else ""

    def bind(self) -> int:
        """Listen, and return the port."""
        return int(self._flower.start_http_server())

    def run(self) -> None:
        """Serve until the event loop stops."""
        self._flower.start()

    def inspect_newcomers(self) -> None:
        """Flower asks for workers only as it starts. Later ones would be missing from its API and queues."""
        if not NEWCOMERS.fits(self._flower):
            return
        for name, worker in self._flower.events.state.workers.items():
            if worker.alive and "active_queues" not in self._flower.workers.get(name, ()):
                self._flower.update_workers(name)

    def has_task(self, task_id: str) -> bool:
        """Whether Flower has seen the task. Call it on the event loop, which changes the tasks."""
        return not TASKS.fits(self._flower) or task_id in self._flower.events.state.tasks

    def tasks_of(self, run_id: str, most: int) -> list[SeenTask]:
        """The run's newest tasks, newest first. Call it on the event loop too."""
        if not TASKS.fits(self._flower):
            return []
        tasks, start = self._flower.events.state.tasks, f"{run_id}-"
        # A task's id is its step's, and then the time that it was published.
        own = [each for each in tasks.keys() if each.startswith(start)]  # noqa: SIM118
        own.sort(key=lambda each: each.rpartition("-")[2], reverse=True)
        newest = (tasks[each] for each in own[:most])
        return [
            SeenTask(task.id, task.name or "", task.state, task.received, task.runtime) for task in newest
        ]

    def add_runs_tab(self, routes: Sequence[url], templates: dict[str, str]) -> bool:
        """Add pages, of which one is named `runs`, and a tab that leads to it. False if that cannot be done."""
        own = _Layout(self.application.settings.get("template_path"))
        if not PAGES.fits(own):
            return False
        navbar = own.sources["navbar.html"]
        with_tab = navbar[: own.navigation] + _TAB + navbar[own.navigation :]
        loader = DictLoader({**own.sources, **templates, "navbar.html": with_tab})
        self.application.settings["template_loader"] = loader
        self.application.add_handlers(".*", list(routes))
        return True

    def task_routes(self, handler: type[TaskPage], arguments: dict[str, Any]) -> list[url]:
        """The route that puts `handler` in the place of Flower's page of a task, if it has that page."""
        if not _find("views.tasks:TaskView"):
            return []
        return [url(f"{re.escape(self.prefix)}/task/(.+)", handler, arguments)]


class _Layout:
    """Flower's templates. An attribute is set only if they have that part."""

    def __init__(self, folder: str | None) -> None:
        self.base_handler = _find("views:BaseHandler")
        self.sources: dict[str, str] = {}
        if folder:
            self.sources = {path.name: path.read_text("utf-8") for path in Path(folder).glob("*.html")}
        if all(f"{{% block {name} %}}" in self.sources.get("base.html", "") for name in _BLOCKS):
            self.blocks = _BLOCKS
        navbar = self.sources.get("navbar.html", "")
        if "active_tab" in navbar and (tabs := re.search(r"<ul[^>]*navbar-nav[^>]*>", navbar)):
            self.navigation = tabs.end()
