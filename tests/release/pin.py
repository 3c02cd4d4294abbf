"""Writes surface.json from the release itself: `python -m tests.release.pin`.

Run it after teaching `facts` something more, never to make a failing test pass.
"""

import json
import sys
import tempfile
from pathlib import Path

from tests.release import facts
from tests.release.plays import AGENTS, perform
from tests.support import release
from tests.support.lab import Lab
from tests.support.servers import RedisServer

PINNED = Path(__file__).with_name("surface.json")
_WORKER = [sys.executable, "-m", "celery", "-A", "celeriac_workers", "worker", "-n", "{name}"]


def observe(lab, *, released):
    """The surface of the release or of today's code, with a worker of the same version."""
    perform(lab)
    lab.env["CELERIAC_AGENTS"] = str(lab.agents_file)
    lab.start_worker(command=[*_WORKER, "--pool", "threads", "--concurrency", "8"], released=released)
    return release.call(lab, facts.gather, released=released)


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(folder) as server,
        Lab(server.url, folder, AGENTS) as lab,
    ):
        surface = observe(lab, released=True)
    sections = []
    for section, found in surface.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(found.items())]
        sections.append(f' "{section}": {{\n' + ",\n".join(lines) + "\n }")
    PINNED.write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    main()
