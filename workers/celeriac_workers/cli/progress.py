"""Follows a run: a line on standard error for each event, and a question for each approval."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from celeriac import Approval, Client, Event, Result, Run
from celeriac.errors import NotFoundError, StateError, StoreUnavailableError
from celeriac_workers.cli.output import STATUS_STYLES, ask, console, note, print_json, to_json
from celeriac_workers.monitoring.wording import call_text, counted, duration, line, spent

_TICK_SECONDS = 0.5
_PATIENCE_SECONDS = 3
_SLOW_TOOL_MS = 500


def describe(event: Event) -> tuple[str, str, str] | None:
    """An event's label, text and colour. None for one that is not worth a line."""
    data = event.data
    took = duration((data.get("duration_ms") or 0) / 1000)
    match event.type:
        case "text_delta" | "text_reset" | "run_finished" | "approval_requested":
            return None
        case "run_started":
            return "run", f"{event.run_id} started, agent {data['agent_id']}", "bold"
        case "model_call":
            return f"turn {data['turn']}", f"{data['estimated_tokens']:,} tokens of context, {took}", "cyan"
        case "tool_call" if data["phase"] == "success" and (data["duration_ms"] or 0) < _SLOW_TOOL_MS:
            return None
        case "tool_call":
            call = call_text(data["name"], data.get("args"), 70)
            return {
                "start": ("tool", call, "green"),
                "success": ("  done", f"{call} {took}", "dim"),
                "error": ("  error", f"{call} {took}: {data.get('error')}", "red"),
            }.get(data["phase"], ("  skipped", call, "yellow"))
        case "tool_limit_finalize":
            return (
                "limit",
                f"all {data['max_tool_calls']} tool calls are used; the model must answer",
                "yellow",
            )
        case "context_overflow":
            return "context", f"{data['estimated_tokens']:,} tokens, past the trigger", "magenta"
        case "summary_call":
            return "  merge" if data["kind"] == "merge" else "  chunk", took, "dim"
        case "summarization":
            return "summary", f"{_shrunk(event)}, from {counted(data['chunks'], 'chunk')}", "magenta"
        case "compaction":
            return "compact", f"{_shrunk(event)}, by {data['strategy']}", "magenta"
        case "retry":
            return "retry", f"in {duration((data.get('delay_ms') or 0) / 1000)}: {data['reason']}", "yellow"
        case "fallback":
            return "fallback", f"to {data['model']}: {data['reason']}", "yellow"
        case "attachments_omitted":
            names = ", ".join(each["name"] or each["media_type"] for each in data["attachments"])
            return "omitted", f"{data['model']} does not get {names}: {data['reason']}", "yellow"
        case "approval_decided":
            return "approved" if data["approved"] else "denied", data["execution_id"], "yellow"
        case "call_deferred":
            return "deferred", call_text(data["name"], data.get("args"), 70), "yellow"
        case "delegation":
            return "delegate", f"to {data['agent_id']}, as run {data['run_id']}", "blue"
        case "steered":
            return "steered", data.get("text", ""), "blue"
    return event.type.replace("_", " "), to_json(data) if data else "", "yellow"


def _shrunk(event: Event) -> str:
    return f"{event.data['tokens_before']:,} to {event.data['tokens_after']:,} tokens"


def events_with_ticks(run: Run) -> Iterator[Event | None]:
    """Every event of the run, and a None twice a second."""
    after = None
    while True:
        try:
            for event in run.events(after, timeout=_TICK_SECONDS):
                after = event.id
                yield event
            return
        except TimeoutError:
            yield None


def follow(
    client: Client,
    run: Run,
    *,
    may_ask: bool = False,
    as_json: bool = False,
    tick: Callable[[], None] = lambda: None,
) -> Result:
    """Show the run until it ends. With `as_json`, its events go to standard output instead."""
    with _Display(client, run, may_ask and sys.stdin is not None and sys.stdin.isatty()) as display:
        for event in events_with_ticks(run):
            if event is None:
                display.look_around()
                tick()
            elif as_json:
                display.stop()
                print_json(event)
            else:
                display.show(event)
    result = run.result()
    if not as_json:
        display.conclude(result)
    return result


class _Display(Live):
    """The lines so far, and on a terminal a last one that moves."""

    def __init__(self, client: Client, run: Run, may_ask: bool) -> None:
        self._spinner = Spinner("dots")
        super().__init__(self._spinner, console=console(stderr=True), transient=True, redirect_stdout=False)
        self._client = client
        self._run = run
        self._asks = may_ask and sys.stderr.isatty()
        self._info = run.info()
        self._reply = ""
        self._announced: set[str] = set()
        self._deferred: set[str] = set()
        self._troubles: set[str] = set()
        self._last_change = time.monotonic()

    def start(self, refresh: bool = False) -> None:
        if self.console.is_interactive:
            super().start(refresh)

    def show(self, event: Event) -> None:
        self._last_change = time.monotonic()
        self._reply = (self._reply + event.data["text"])[-2000:] if event.type == "text_delta" else ""
        self._spinner.text = Text(line(self._reply)[-(self.console.width // 2 - 2) :], "dim")
        if described := describe(event):
            self._print(event.time, *described)

    def conclude(self, result: Result) -> None:
        info = self._run.info()
        totals = (
            f"{counted(info.turns, 'turn')}, {counted(info.tool_calls, 'tool call')}, {spent(info.usage)}"
        )
        self._print(info.finished_at or time.time(), result.status, totals, STATUS_STYLES[result.status])

    def look_around(self) -> None:
        """Find what the run waits for. Delegated runs' calls are not among its events."""
        troubles = set()
        try:
            for approval in self._run.pending_approvals():
                if approval.execution_id not in self._announced:
                    self._announced.add(approval.execution_id)
                    self._settle(approval)
            for call in self._run.pending_calls():
                if call.execution_id not in self._deferred:
                    self._deferred.add(call.execution_id)
                    command = f"celeriac resolve {self._run.id} {call.execution_id} VALUE"
                    note(f"{call.name} waits for its result. To give it: {command}")
            if time.monotonic() - self._last_change > _PATIENCE_SECONDS:
                idle = [
                    queue.name
                    for queue in self._client.overview().queues
                    if queue.depth and not queue.workers
                ]
                troubles = {f"{name} has work and no worker" for name in idle}
        except StoreUnavailableError:
            troubles = {"Redis does not answer; trying again"}
        for trouble in sorted(troubles - self._troubles):
            self._print(time.time(), "waiting", trouble, "yellow")
        self._troubles = troubles

    def _settle(self, approval: Approval) -> None:
        # The whole call is shown: nobody should approve what they cannot see.
        self._print(time.time(), "approval", call_text(approval.name, approval.args), "bold yellow", None)
        if self._asks:
            self.stop()
            try:
                self._ask(approval.execution_id)
                return
            except EOFError:
                self._asks = False
            finally:
                self.start()
        note(f"Decide with: celeriac approve {self._run.id} {approval.execution_id} (or deny)")

    def _ask(self, execution_id: str) -> None:
        answer = ""
        while answer not in ("y", "yes", "n", "no"):
            answer = ask("Run this call? [y/n] ").lower()
        reason = ask("Reason, for the model (optional): ") if answer[0] == "n" else None
        with suppress(NotFoundError, StateError):  # Someone else has decided meanwhile.
            if reason is None:
                self._run.approve(execution_id)
            else:
                self._run.deny(execution_id, reason)

    def _print(self, when: float, label: str, text: str, style: str, width: int | None = 300) -> None:
        clock = f"{max(when - self._info.created_at, 0):6.1f}s  "
        body = (line(text, width), "dim" if style == "dim" else "")
        self.console.print(Text.assemble((clock, "dim"), (f"{label:<9} ", style), body), soft_wrap=True)
