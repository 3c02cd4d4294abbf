"""The store, with the test in the place of the workers and the clock."""

import contextlib
import hashlib
import json
from functools import cache
from unittest import mock

import orjson
import pytest
from fakeredis import FakeRedis

from celeriac import Client, Message, ToolCall, WorkerInfo
from celeriac.messages import result_of
from celeriac.store import scripts, steps, text
from celeriac.store.connection import Connection
from celeriac.store.deployment import DeploymentOps, Profile, Stock
from celeriac.store.runs import with_execution_ids
from celeriac.store.steps import CallPlan, FinishStep
from celeriac.store.views import ViewCache
from celeriac.testing.memory import MemoryStore

NAMESPACE = "celeriac"
LEASE = 15
# What counts against a limit goes by its time to live, whatever becomes of its run.
EXPIRING = (":starts", ":lingering", ":tokens")
LASTING = (
    "format",
    "queues",
    "consumed",
    "totals",
    "workers",
    "agents",
    "offers",
    "profiles",
    "room",
    "tallies",
)
QUEUES = ("turns", "tools", "summaries")

_DUMP = """
local read = {
  string = {'GET'}, hash = {'HGETALL'}, set = {'SMEMBERS'}, list = {'LRANGE', 0, -1},
  zset = {'ZRANGE', 0, -1, 'WITHSCORES'}, stream = {'XRANGE', '-', '+'},
}
local length = {events = 'XLEN', transcript = 'HLEN'}
local found = {}
for _, key in ipairs(redis.call('KEYS', ARGV[1] .. '*')) do
  local _, tag_end = string.find(key, '}:', 1, true)
  local name = tag_end and string.sub(key, tag_end + 1) or ''
  if ARGV[2] == '1' and length[name] then
    found[key] = {'length', redis.call(length[name], key)}
  elseif string.sub(name, 1, 5) ~= 'done:' and string.sub(name, 1, 9) ~= 'followed:' then
    local type = redis.call('TYPE', key).ok
    found[key] = {type, redis.call(read[type][1], key, unpack(read[type], 2))}
  end
end
return cjson.encode(found)
"""


@contextlib.contextmanager
def controlled_clock():
    """Scripts read the time from the key `clock`."""
    original = scripts.load

    @cache
    def load(name):
        source = original(name)[1]
        assert source.count(b"call('TIME')") == 1
        source = source.replace(b"call('TIME')", b"{call('GET', 'clock'), 0}")
        return hashlib.sha1(source).hexdigest().encode(), source

    with mock.patch.object(scripts, "load", load):
        yield


def _dump(brief):
    return (yield (b"EVAL", _DUMP, 0, NAMESPACE, int(brief)))


def _paired(flat):
    return dict(zip(flat[::2], flat[1::2], strict=True))


_SHAPES = {
    "hash": _paired,
    "zset": _paired,
    "set": sorted,
    "stream": lambda entries: {id: _paired(fields) for id, fields in entries},
}


def release(turn, names, permits=1, **options):
    """The commit of a turn that calls these tools. An option is a value, or a function of the tool's name."""
    message = Message("assistant", tool_calls=tuple(ToolCall("call", name) for name in names))
    message = with_execution_ids(message, turn.run_id, turn.length)
    origin = turn.append(message)
    turn.count_turn(len(names))
    released = []
    for call in message.tool_calls:
        turn.append(None)
        own = {name: value(call.name) if callable(value) else value for name, value in options.items()}
        released.append(CallPlan(call, **{"label": call.name, **own}))
    return turn.run_tools(released, origin, permits)


def result(step, text="ok", excerpt=None):
    step.set_result(result_of(step.call, text), excerpt)
    step.emit("tool_call", {"phase": "success", "execution_id": step.id, "duration_ms": 1}, step.origin)
    return step.complete()


def answer(turn, text="Done."):
    turn.count_turn()
    turn.emit("model_call", {"turn": turn.turns + 1})
    return turn.answer(turn.append(Message("assistant", text)))


def outlet_of(turn, hooks=False):
    return text.Outlet(turn.run.session, turn.run_id, turn.id, turn.token, hooks)


def load(redis, dump):
    """Write the keys that `Store.dump` read."""
    for key, (kind, value) in dump.items():
        if kind == "stream":
            for entry_id, fields in value.items():
                redis.xadd(key, fields, entry_id)
        elif kind == "hash":
            redis.hset(key, mapping=value)
        elif kind in ("set", "list"):
            redis.execute_command("SADD" if kind == "set" else "RPUSH", key, *value)
        else:
            (redis.zadd if kind == "zset" else redis.set)(key, value)


class FakeServer(MemoryStore):
    def connect(self):
        return FakeRedis(server=self.server, protocol=2)


def real_server_only(reason):
    """Marks a test to be skipped on fakeredis."""
    skipped = pytest.param("fakeredis", marks=pytest.mark.skip(reason=reason))
    return pytest.mark.parametrize("server", ["real", skipped], indirect=True)


class Store:
    def __init__(self, server):
        self.redis = server.connect()
        self.redis.flushall()
        self.connection = Connection(server.url)
        self.do = self.connection.run
        self.client = Client(server.url, namespace=NAMESPACE)
        self.deployment = DeploymentOps(NAMESPACE)
        self.views = ViewCache()
        self.now = 1_700_000_000
        self.wait(0)
        self.staff()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in (self.redis, self.connection, self.client):
            each.close()

    def wait(self, seconds):
        self.now += seconds
        self.redis.set("clock", self.now)

    def staff(self, slots=10_000, queues=QUEUES, name="w", agents=("agent", "helper"), profile=None):
        """Report a worker that stays for good. Runs are let in only when one has room."""
        worker = WorkerInfo(
            name, "host", 1, tuple(f"{NAMESPACE}.{queue}" for queue in queues), slots, 0, True
        )
        stock = Stock([], dict.fromkeys(agents, profile or Profile()))
        self.do(self.deployment.report(worker, agents, 10**9, stock))
        return worker

    def sweep(self, after=0):
        self.wait(after)
        return self.do(self.deployment.sweep(LEASE))

    def take_events(self, run_id, taker="worker"):
        """All the events that the run's hooks have not had."""
        events = []
        while taken := self.do(self.deployment.take_events(run_id, taker, LEASE)):
            events += taken[1]
        return events

    def pop(self, queue):
        """The step id and publishing time in the queue's oldest message."""
        message = self.redis.rpop(f"{NAMESPACE}.{queue}")
        return message and json.loads(json.loads(message)["body"])[0]

    def claim(self, message, views=None, traced=False, takes_turns=True):
        terms = steps.Terms(LEASE, views or self.views, traced, takes_turns=takes_turns)
        return steps.claim(NAMESPACE, *message, terms)

    def bid(self, step, queues=QUEUES, spare=10, views=None, slots=1):
        """Have the step's commit ask for the run's next steps."""
        terms = steps.Terms(LEASE, views or self.views)
        step.make_bid = lambda most: steps.Bid(terms, queues, spare, min(slots, most))
        return step

    def won(self, step):
        """The steps that its commit claimed."""
        return [steps.claimed(NAMESPACE, each.terms, each.reply) for each in step.successors]

    def take(self, queue="turns", views=None, takes_turns=True):
        """The next step that a worker of the queue would get, if any."""
        while message := self.pop(queue):
            if step := self.do(self.claim(message, views, takes_turns=takes_turns)):
                return step
        return None

    def start(self, **options):
        """A new run, and its first turn."""
        return self.client.submit("agent", "Go", **options), self.take()

    def finish(self):
        """Work until the queues are empty. Every turn answers."""
        while step := self.take("tools") or self.take("turns"):
            self.do({"turn": answer, "tool": result, "finish": FinishStep.close}[step.kind](step))

    def dump(self, brief=False):
        """Key -> its type and value. Left out are the streams that only wake clients, and then expire.

        `brief` gives only the lengths of transcripts and event streams.
        """
        found = orjson.loads(self.do(_dump(brief))) or {}  # fakeredis writes no keys as [].
        return {key: (kind, _SHAPES.get(kind, lambda v: v)(value)) for key, (kind, value) in found.items()}

    def leftovers(self):
        """The keys that belong to some session, run or gate."""
        names = {
            key.decode().removeprefix(f"{NAMESPACE}:") for key in self.redis.scan_iter(f"{NAMESPACE}:*", 1000)
        }

        def expires(name):
            is_timed = name.endswith(EXPIRING) or name.startswith("window:")
            return is_timed and 0 < self.redis.ttl(f"{NAMESPACE}:{name}") <= 61

        return sorted(name for name in names - set(LASTING) if not expires(name))
