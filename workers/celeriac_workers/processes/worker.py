"""One Celery worker process, as the supervisor starts it."""

import faulthandler
import gc
import json
import logging
import os
import signal
import socket
import sys
import threading
import time
from typing import Any

from celery import signals

from celeriac._support.redaction import redact
from celeriac.errors import CeleriacError
from celeriac_workers.processes.remains import Identity

_FROZEN_LEASES = 4
_LEAST_FROZEN_SECONDS = 10
# The first is about pickle, which this app does not accept, and the second about a setting that it makes.
_NEEDLESS_WARNINGS = ("superuser privileges", "worker_cancel_long_running_tasks_on_connection_loss")


class _Formatter(logging.Formatter):
    """Masks secrets, and reports a lost connection in a line."""

    def format(self, record: logging.LogRecord) -> str:
        error = record.exc_info[1] if record.exc_info else None
        if isinstance(error, OSError) or type(error).__module__.startswith(("redis.", "kombu.", "amqp.")):
            record.exc_info = record.exc_text = None
            return redact(f"{super().format(record)} ({error})")
        return redact(super().format(record))


def _die_with(supervisor: socket.socket) -> None:
    supervisor.recv(1)
    os._exit(1)


def _die_if_frozen(lease_seconds: float) -> None:
    """A tool that never lets go of the GIL, such as a runaway regular expression, stops every thread.

    Only faulthandler's timer still runs. It prints where each thread stands, and ends the process.
    """

    def wind_up() -> None:
        while True:
            faulthandler.dump_traceback_later(seconds, exit=True)
            time.sleep(1)

    seconds = max(_FROZEN_LEASES * lease_seconds, _LEAST_FROZEN_SECONDS)
    threading.Thread(target=wind_up, name="freeze-watch", daemon=True).start()


def _outlast_sigterm(**_: Any) -> None:
    """systemd signals a pool's processes too. They must finish their steps, and their parent then ends them."""
    signal.signal(signal.SIGTERM, lambda *_: None)


def _build_worker(options: dict[str, Any]) -> tuple[Any, Identity]:
    from celeriac.config import activate
    from celeriac.settings import Settings
    from celeriac_tasks.runtime.services import Runtime
    from celeriac_workers.celery_app.app import create_app, keep_users_app_default
    from celeriac_workers.celery_app.bootsteps import attach, queues_for
    from celeriac_workers.celery_app.pool import StepPool
    from celeriac_workers.processes.aliases import take_alias

    alias = take_alias()
    agents = activate(options["agents_file"])  # First, since the .env beside the file may hold settings.
    runtime = Runtime(Settings.from_env(), alias.apply(agents) if alias else agents)
    keep_users_app_default()
    settings = runtime.settings
    app = create_app(settings)
    attach(app, lambda: runtime)
    signals.setup_logging.connect(lambda **_: None, weak=False)
    if options["pool"] == "prefork":
        signals.worker_process_init.connect(lambda **_: _die_if_frozen(settings.lease_seconds), weak=False)
        signals.task_prerun.connect(_outlast_sigterm)
    else:
        _die_if_frozen(settings.lease_seconds)
    prefix = settings.queue("")
    queues = [settings.queue(name.removeprefix(prefix)) for name in options["queues"] or ()]
    worker = app.Worker(
        hostname=options["name"],
        queues=queues or queues_for(runtime, options["role"]),
        pool_cls=StepPool if options["pool"] == "threads" else options["pool"],
        concurrency=options["concurrency"],
        loglevel=options["loglevel"],
        # A dead pool process keeps its slot this long, in case its result is still on the way. Steps have none.
        worker_lost_wait=0.1,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
    )
    url = settings.find_redis_url()
    return worker, Identity(url, settings.namespace, settings.lease_seconds, worker.hostname, runtime.holder)


def main() -> int:
    options = json.loads(sys.argv[1])
    supervisor = socket.socket(fileno=options["supervisor"])
    supervisor.set_inheritable(False)
    threading.Thread(target=_die_with, args=(supervisor,), name="supervisor-watch", daemon=True).start()
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(f"%(asctime)s %(levelname)s {options['name']}: %(message)s"))
    logging.basicConfig(level=options["loglevel"], handlers=[handler])
    os.environ.setdefault("C_FORCE_ROOT", "1")
    # httpx does without its command line if that cannot be imported, which spares rich and pygments.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    logging.captureWarnings(True)
    logging.getLogger("py.warnings").addFilter(
        lambda record: not any(words in record.getMessage() for words in _NEEDLESS_WARNINGS)
    )
    try:
        worker, identity = _build_worker(options)
    except CeleriacError as error:
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        return 2
    # Until then the supervisor takes an exit for a refusal to start, and ends too.
    signals.worker_ready.connect(lambda **_: supervisor.sendall(identity.encode()), weak=False)
    # What is loaded by now stays for good, so the collector need not walk it again and again.
    gc.freeze()
    gc.set_threshold(10_000)
    worker.start()
    return int(worker.exitcode or 0)


if __name__ == "__main__":
    sys.exit(main())
