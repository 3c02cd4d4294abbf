"""The tab's pages and actions.

A page is made of regions, each with a template. Asked with `live=1`, it gives only those, as JSON.
"""

import re
import time
from dataclasses import dataclass
from typing import Any, get_args

from tornado.web import HTTPError, authenticated

from celeriac._support.checks import check_id, check_text
from celeriac._support.pairs import read_pairs
from celeriac._support.redaction import redact
from celeriac.client import requests
from celeriac.errors import CeleriacError, InputError, NotFoundError, StateError
from celeriac.results import Status
from celeriac.store.runs import RunOps
from celeriac.store.scripts import Op
from celeriac.store.search import Search
from celeriac.store.sessions import SessionOps
from celeriac_workers.monitoring.access import Access, is_from_own_page
from celeriac_workers.monitoring.private import FlowerPage, Server, TaskPage
from celeriac_workers.monitoring.runs_tab import formats
from celeriac_workers.monitoring.runs_tab.reader import MESSAGES_A_PAGE, RUNS_A_PAGE, Place, Reader
from celeriac_workers.monitoring.wording import harmless, line

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_STATUS_CODES = ((InputError, 400), (NotFoundError, 404), (StateError, 409), (CeleriacError, 503))
_EVENT_ID = r"(?!0+-0+$)[0-9]{1,16}-[0-9]{1,16}"  # Redis has no range that ends before 0-0.
_RUN_ID = r"[a-z2-7]{12}"
_MOST_TASKS = 200


@dataclass(frozen=True, slots=True)
class Tab:
    """What the handlers share."""

    server: Server
    access: Access
    reader: Reader
    home: str
    """The path of the list."""
    cookie: str
    """The name of the private link's cookie."""


class _Refusal(HTTPError):
    """An error whose message is for the page, and not for the log."""

    def __init__(self, status_code: int, message: str) -> None:
        super().__init__(status_code)
        self.message = message


class _Page(FlowerPage):
    def initialize(self, tab: Tab) -> None:
        self.tab = tab

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        # Tornado logs the address, which may hold the token.
        self.request.uri = re.sub(r"\btoken=[^&]*", "", self.request.uri)
        if not self.tab.access.answers_to(self.request.host_name):
            raise _Refusal(403, "With no password, runs are shown only at localhost or a loopback address.")

    def check_xsrf_cookie(self) -> None:
        if not is_from_own_page(self.request):
            raise _Refusal(403, "The request did not come from one of Flower's own pages.")

    def decode_argument(self, value: bytes, name: str | None = None) -> str:
        try:
            return value.decode(errors="surrogatepass")
        except UnicodeDecodeError:
            raise _Refusal(400, f"The {name or 'address'} is not valid UTF-8.") from None

    @property
    def is_trusted(self) -> bool:
        """Whether the visitor may read conversations."""
        return self.tab.access.trusts(self.get_cookie(self.tab.cookie))

    @property
    def may_act(self) -> bool:
        return self.is_trusted and not self.tab.access.read_only

    @property
    def how_to_log_in(self) -> str:
        if self.tab.access.has_link:
            return "Open the private link that celeriac up printed."
        return "Start Flower with CELERIAC_FLOWER_PASSWORD set."

    def given(self, name: str, pattern: str = "(?s).*") -> str | None:
        """An argument of the query. None if it is missing or empty."""
        value: str | None = self.get_query_argument(name, None) or None
        if value and not re.fullmatch(pattern, value):
            raise InputError(f"{value!r:.80} is not a valid value for {name}")
        return value

    def run_ops(self, run_id: str) -> RunOps:
        return RunOps(self.tab.reader.namespace, check_id("run id", run_id))

    def _names(self, **values: Any) -> dict[str, Any]:
        visitor = {"trusted": self.is_trusted, "may_act": self.may_act, "how_to_log_in": self.how_to_log_in}
        return {**formats.NAMES, **visitor, "home": self.tab.home, "now": time.time(), **values}

    async def show(self, page: str, regions: list[str], state: dict[str, Any], **values: Any) -> None:
        """Answer with the page, or with its regions alone. `state` is for the page's script."""
        names, loader = self._names(**values), self.settings["template_loader"]

        def draw() -> dict[str, str]:
            return {each: loader.load(f"runs-{each}.html").generate(**names).decode() for each in regions}

        drawn = await self.tab.reader.aside(draw)
        if self.given("live"):
            self.finish({"regions": drawn, "state": state})
        else:
            self.render(f"runs-{page}.html", regions=drawn, state=state, **names)

    def log_exception(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if not isinstance(error, CeleriacError):
            super().log_exception(kind, error, trace)

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", (None, None))[1]
        if isinstance(error, CeleriacError):
            self.set_status(next(code for kind, code in _STATUS_CODES if isinstance(error, kind)))
            message = line(error)
        elif isinstance(error, _Refusal):
            message = error.message
        else:
            super().write_error(status_code, **details)
            return
        if "X-Requested-With" in self.request.headers or self.request.method != "GET":
            self.finish({"error": message})
        else:
            self.current_user = None  # Or the template would ask for the login, and fail again.
            self.render("runs-error.html", state={}, **self._names(message=message))


class RunList(_Page):
    """The list, and the private link's way in."""

    @authenticated
    async def get(self) -> None:
        if token := self.given("token"):
            self._log_in(token)
            return
        filters = {name: self.given(name) for name in ("status", "agent", "session")}
        pairs = [each for each in self.get_query_arguments("metadata") if each]
        only_approvals = filters["status"] == "approval"
        search = Search(
            RUNS_A_PAGE,
            filters["session"],
            None if only_approvals else filters["status"],
            filters["agent"],
            read_pairs("The metadata filter", pairs),
            self.given("before"),
            approval=only_approvals,
        )
        reader = self.tab.reader
        listing = await reader.do(reader.listing(search))
        reader.mend_approvals()
        await self.show(
            "list",
            ["tables"],
            {"seconds": 3},
            listing=listing,
            filters={**filters, "metadata": pairs},
            is_first_page=not search.before,
            statuses=get_args(Status),
        )

    def _log_in(self, token: str) -> None:
        if cookie := self.tab.access.exchange(token):
            is_secure = self.request.protocol == "https"
            self.set_cookie(
                self.tab.cookie, cookie, path=self.tab.home, httponly=True, samesite="Lax", secure=is_secure
            )
        elif not self.is_trusted:
            raise _Refusal(403, "This link is not valid. Each start of celeriac up prints another.")
        self.redirect(self.tab.home, status=303)


class RunPage(_Page):
    """One run."""

    @authenticated
    async def get(self, run_id: str) -> None:
        upto = self.given("upto", "[0-9]{1,15}")
        place = Place(self.given("before", _EVENT_ID), int(upto) if upto else None)
        if self.given("live"):
            since, seen = self.given("since", _EVENT_ID), self.given("seen", _EVENT_ID)
            place = Place(place.before, place.upto, since, seen)
        reader = self.tab.reader
        view = await reader.do(reader.run(check_id("run id", run_id), place, with_text=self.is_trusted))
        regions = ["heading", "calls", "steer", "figures", "delegates"]
        state: dict[str, Any] = {"seconds": 1, "now": time.time(), "seen": view.last_event}
        if history := view.history:
            regions += ["reason", "timeline", "sizes", "transcript"]
            state["since"] = history.groups[-1].id if history.groups else place.since
            # More has happened since the browser last asked than a page holds.
            state["gap"] = bool(place.since and history.has_earlier and history.groups[0].id != place.since)
        if view.info.status in ("completed", "cancelled"):
            state["seconds"] = 0  # A failed run may yet be retried.
        await self.show(
            "run", regions, state, view=view, info=view.info, place=place, page_size=MESSAGES_A_PAGE
        )


class RunTasks(_Page):
    """The tasks of a run that Flower has seen."""

    @authenticated
    async def get(self, run_id: str) -> None:
        info = await self.tab.reader.do(self.run_ops(run_id).info())
        tasks = self.tab.server.tasks_of(info.id, _MOST_TASKS)
        await self.show("tasks", [], {}, info=info, tasks=tasks, most=_MOST_TASKS)


class WholeMessage(_Page):
    """The text of one message of a run's session, however long."""

    @authenticated
    async def get(self, run_id: str, seq: str) -> None:
        if not self.is_trusted:
            raise _Refusal(403, f"Conversations need a login. {self.how_to_log_in}")
        text = await self.tab.reader.do(self._read(self.run_ops(run_id), int(seq)))
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(text)

    @staticmethod
    def _read(run: RunOps, seq: int) -> Op[str]:
        info = yield from run.info()
        found = yield from SessionOps(run.namespace, info.session_id).originals([seq])
        if not found:
            raise NotFoundError(f"The transcript has no message {seq}")
        calls = [
            f"{call.name} {call.malformed or formats.arguments(call.arguments)}"
            for call in found[0].tool_calls
        ]
        return harmless(redact("\n\n".join(filter(None, [found[0].text, *calls]))))


class Action(_Page):
    """Approves, denies, steers, cancels or retries."""

    @authenticated
    async def post(self, run_id: str, action: str) -> None:
        if not self.is_trusted:
            raise _Refusal(403, f"Flower is read-only without a login. {self.how_to_log_in}")
        if not self.may_act:
            raise _Refusal(403, "Flower is read-only, because FLOWER_READ_ONLY is set.")
        notice = await self.tab.reader.do(self._act(self.run_ops(run_id), action))
        self.finish({"notice": notice})

    def _field(self, name: str) -> str:
        # Tornado's own getters would replace control characters.
        return self.decode_argument(self.request.body_arguments.get(name, [b""])[-1], name)

    def _act(self, run: RunOps, action: str) -> Op[str]:
        match action:
            case "approve":
                yield from requests.approve(run, self._field("call"), None)
                return "Approved."
            case "deny":
                yield from requests.deny(run, self._field("call"), self._field("reason"))
                return "Denied."
            case "steer":
                yield from run.steer(check_text("message", self._field("text")))
                return "The model gets the message with its next call."
            case "cancel":
                return "Cancelled." if (yield from run.cancel()) else "The run had ended already."
        yield from run.retry()
        return "Retried."


class TaskOrRun(TaskPage):
    """A task's root id is its run's id, which Flower links to as if it were a task's."""

    def initialize(self, tab: Tab) -> None:
        self.tab = tab

    def get(self, task_id: str) -> Any:
        if re.fullmatch(_RUN_ID, task_id) and not self.tab.server.has_task(task_id):
            return self.redirect(f"{self.tab.home}/{task_id}")
        return super().get(task_id)
