"""The workers under test: which code and agents file each has, and how it reaches Redis."""

import contextlib
import itertools

from celeriac import StoreUnavailableError
from tests.chaos.agents import FILES
from tests.faults.altered import altered_worker

RELEASE = "release"
"""In place of a file's name: the release's code, with the basic file."""


def file_of(name):
    return name.partition("-")[0]


def is_strict(name):
    return file_of(name) == "strict"


class Fleet:
    """Tools and the model know a worker by a name that starts with its file's.

    Each new worker gets the next of `urls`, and has the `bugs` of `altered.ALTERATIONS`.
    """

    def __init__(self, lab, urls, bugs):
        self.workers = {}
        self.stopped = {}
        self._lab = lab
        self._urls = itertools.cycle(urls)
        self._bugs = bugs
        self._numbers = itertools.count()

    def add(self, file):
        lab, name = self._lab, f"{file}-{next(self._numbers)}"
        lab.deploy(FILES["basic" if file == RELEASE else file])
        lab.env.update(CHAOS_WORKER=name, CELERIAC_REDIS_URL=next(self._urls))
        command = altered_worker(lab, *self._bugs) if self._bugs else None
        self.workers[name] = lab.start_worker(wait=False, command=command, released=file == RELEASE)
        return self.workers[name]

    def stop(self, name):
        self.stopped[name] = self.workers.pop(name)
        self.stopped[name].process.terminate()

    def having(self, file):
        return [name for name in self.workers if file_of(name) == file]

    def consuming(self):
        """The reports of those that take work, by name."""
        reports = []
        with contextlib.suppress(StoreUnavailableError):
            reports = self._lab.client.overview().workers
        return {
            name: info
            for name, worker in self.workers.items()
            for info in reports
            if worker.name in info.name and info.consuming
        }

    def troubles(self):
        """Workers that take no work, and those that were stopped and have not ended well."""
        idle = self.workers.keys() - self.consuming().keys()
        found = [f"{self.workers[name].name} takes no work" for name in idle]
        return found + [
            f"{worker.name} was stopped, and its exit status is {worker.process.returncode}"
            for worker in self.stopped.values()
            if worker.process.poll() != 0
        ]
