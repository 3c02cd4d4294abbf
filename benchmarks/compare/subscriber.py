"""Receives Celery's events and keeps task state from them, as Flower does.

For each line of standard input it prints how many tasks it has seen succeed.
"""

import sys
import threading
from typing import Any

from celery.events import EventReceiver

from celeriac.settings import Settings
from celeriac_workers.celery_app.app import create_app


class _Subscriber(EventReceiver):
    def __init__(self) -> None:
        app = create_app(Settings.from_env())
        super().__init__(app.connection_for_read(), handlers={"*": self._note}, app=app)
        self._state = app.events.State()
        self.listening = threading.Event()
        self.succeeded = 0

    def _note(self, event: dict[str, Any]) -> None:
        self.listening.set()
        self._state.event(event)
        self.succeeded += event["type"] == "task-succeeded"


def main() -> None:
    subscriber = _Subscriber()
    threading.Thread(target=subscriber.capture, daemon=True).start()
    # A worker's heartbeat proves that the subscription is in place.
    if not subscriber.listening.wait(60):
        sys.exit("No Celery event arrived in a minute")
    for _ in sys.stdin:
        print(subscriber.succeeded, flush=True)


if __name__ == "__main__":
    main()
