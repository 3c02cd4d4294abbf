"""What the fault tests share."""

import os
import re

from celeriac.testing import Call
from tests.support.lab import tool_results
from tests.support.servers import wait_until

TOOLS = ["tests.support.toolbox:TOOLS"]
PLAIN = {"id": "plain", "tools": TOOLS, "limits": {"max_parallel_tools": 3}}
_DEPLOYMENT_KEYS = {"format", "queues", "consumed", "workers", "agents", "totals", "offers", "hurry"}
_DEPLOYMENT_KEYS |= {"profiles", "room", "tallies", "outages"}


def call_the_prompt(request):
    """A script: the prompt `tool name=value ...` asks for that call, and its result is the answer."""
    if results := tool_results(request):
        return results[-1]
    name, *arguments = request["messages"][-1]["content"].split()
    return Call(name, dict(argument.split("=") for argument in arguments))


def starts(lab, run):
    return [effect for effect in lab.effects(run) if effect["what"] == "start"]


def begin(lab, prompt, agent="plain"):
    """Submit a prompt for `call_the_prompt`, and return the run once its tool has started."""
    run = lab.client.submit(agent, prompt)
    wait_until(lambda: starts(lab, run))
    return run


def answer(run):
    result = run.result(90)
    assert result.status == "completed", result.error
    return result.content


def worker_info(lab, worker):
    return next((info for info in lab.client.overview().workers if worker.name in info.name), None)


def messages_published(server):
    with server.connect() as redis:
        return redis.info("commandstats").get("cmdstat_lpush", {}).get("calls", 0)


def empty_queues(lab, server):
    """Throw away the messages that wait in the deployment's queues. Returns how many."""
    queues = [info.name for info in lab.client.overview().queues]
    with server.connect() as redis:
        count = sum(len(redis.rpop(queue, 10**6) or ()) for queue in queues)
    if url := os.environ.get("TEST_BROKER_URL"):
        import kombu

        with kombu.Connection(url) as connection:
            count += sum(kombu.Queue(queue)(connection.default_channel).purge() for queue in queues)
    return count


def leftover_keys(server, namespace):
    """The namespace's keys, but for the few that describe the deployment and do not grow."""
    with server.connect() as redis:
        names = [
            key.decode().removeprefix(f"{namespace}:") for key in redis.scan_iter(f"{namespace}:*", 1000)
        ]
        # An agent's window and a model's tokens of the last minute belong to no run, and expire.
        passing = {
            name
            for name in names
            if re.fullmatch("window:.*|gate:.*:tokens", name) and redis.pttl(f"{namespace}:{name}") != -1
        }
    return sorted(set(names) - _DEPLOYMENT_KEYS - passing)
