"""Flower's Runs tab: what `runs`, `status` and `inspect` show and the control commands do, in a browser."""

import re
from pathlib import Path

from tornado.web import StaticFileHandler, url

from celeriac.settings import Settings
from celeriac_workers.monitoring.flower import Dashboard
from celeriac_workers.monitoring.runs_tab import handlers
from celeriac_workers.monitoring.runs_tab.reader import Reader

_FOLDER = Path(__file__).parent


def add_runs_tab(dashboard: Dashboard, settings: Settings) -> str | None:
    """Returns the tab's address, or None if this version of Flower cannot take it."""
    server = dashboard.server
    home = f"{server.prefix}/runs"
    # A browser shares cookies between ports, so each Flower of a machine names its own.
    cookie = f"celeriac-{dashboard.url.rpartition(':')[2]}"
    shared = {"tab": handlers.Tab(server, dashboard.access, Reader(settings), home, cookie)}
    start = re.escape(home)
    routes = [
        url(f"{start}/?", handlers.RunList, shared),
        url(start, handlers.RunList, shared, name="runs"),
        url(f"{start}/static/(.+)", _Asset, {"path": str(_FOLDER / "static")}),
        url(f"{start}/([^/]+)/?", handlers.RunPage, shared),
        url(f"{start}/([^/]+)/tasks", handlers.RunTasks, shared),
        url(f"{start}/([^/]+)/messages/([0-9]{{1,15}})", handlers.WholeMessage, shared),
        url(f"{start}/([^/]+)/(approve|deny|steer|cancel|retry)", handlers.Action, shared),
        *server.task_routes(handlers.TaskOrRun, shared),
    ]
    templates = {path.name: path.read_text("utf-8") for path in (_FOLDER / "templates").glob("*.html")}
    return dashboard.url + home if server.add_runs_tab(routes, templates) else None


class _Asset(StaticFileHandler):
    def set_extra_headers(self, path: str) -> None:
        self.set_header("Cache-Control", "no-cache")  # An upgrade changes the files and not their names.
