"""What `celeriac worker` turns into, so that the command line's libraries do not stay in memory."""

import json
import os
import signal
import sys
from typing import Any, NoReturn

from celeriac._support.redaction import redact
from celeriac.errors import CeleriacError
from celeriac_workers.processes.stack import deployment, worker_environment
from celeriac_workers.processes.supervisor import run_worker


def become_supervisor(**options: Any) -> NoReturn:
    """`options` are those of `run_worker`."""
    os.execv(sys.executable, [sys.executable, "-P", "-m", __name__, json.dumps(options)])


def _serve(options: dict[str, Any]) -> int:
    # Until the supervisor takes them over, both unwind, so that an embedded server is stopped.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with deployment() as settings:
            os.environ.update(worker_environment(settings))
            work = ", ".join(options["queues"] or [options["role"]])
            print(redact(f"Starting a worker for {work} on {settings.redis_url}"), file=sys.stderr)
            return run_worker(**options)
    except KeyboardInterrupt:
        return 0
    except CeleriacError as error:
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(_serve(json.loads(sys.argv[1])))
