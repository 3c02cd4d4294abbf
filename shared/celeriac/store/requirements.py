"""Checks that a Redis server provides what workers need, and names what it lacks."""

import re
from functools import cache
from pathlib import Path

from celeriac.errors import StoreError, StoreUnavailableError
from celeriac.store.scripts import Command, Op

# Exclusive stream ranges, ZADD GT and RPOP with a count came with this version.
_LEAST_VERSION = (6, 2)
TOO_OLD = "Celeriac needs Redis 6.2 or later"
# By Python. INFO is not among them, as a worker can do without it.
_SENT_DIRECTLY = ["BLPOP", "BRPOP", "DEL", "EVALSHA", "EXPIRE", "LINDEX", "LPUSH", "RPOP", "SMEMBERS"]
_SENT_DIRECTLY += ["MGET", "TIME", "XREAD", "ZSCORE"]
_SENT_BY_BROKER = ["EXEC", "MULTI", "PING", "PUBLISH"]
# Redis 6.2 has no acl_check_cmd. A number suits most arguments, and a key of ours the rest.
_FIND_DENIED = """
local denied = {}
if not redis.acl_check_cmd then return denied end
local key, channel = ARGV[1], ARGV[2]
local forms = {
  TIME = {}, PING = {}, MULTI = {}, EXEC = {}, EVALSHA = {'0', '0'}, XREAD = {'STREAMS', key, '0'},
  PUBLISH = {channel, ''}, BLMPOP = {'0', '1', key, 'RIGHT'},
}
for i = 3, #ARGV do
  for count = 1, 5 do
    local arguments = forms[ARGV[i]] or {unpack({key, key, key, key, key}, 1, count)}
    local understood, allowed = pcall(redis.acl_check_cmd, ARGV[i], unpack(arguments))
    if understood then
      if not allowed then denied[#denied + 1] = ARGV[i] end
      break
    end
  end
end
return denied
"""
_IS_CHANNEL_DENIED = "return redis.acl_check_cmd and not redis.acl_check_cmd('PSUBSCRIBE', ARGV[1])"


def check(namespace: str, *, by_sentinel: bool, channel: str | None) -> Op[list[str]]:
    """Raise a `StoreError` if work is impossible. Returns warnings of what only weakens durability.

    `channel` is one that the broker subscribes to, if this server is the broker.
    """
    info = yield from _info()
    version = info.get("redis_version")
    if version and tuple(map(int, re.findall(r"\d+", version)[:2])) < _LEAST_VERSION:
        raise StoreError(f"{TOO_OLD}, and this server is {version}")
    if info.get("cluster_enabled") == "1":
        raise StoreError("Redis is in cluster mode. Celeriac needs one server, or Sentinel")
    if info.get("role") == "slave" and info.get("slave_read_only") != "0" and not by_sentinel:
        raise StoreError("Redis is a read-only replica. Use its master's URL, or Sentinel's")
    key = f"{namespace}:check"
    yield from _require(f"the keys {namespace}:*", (b"EXISTS", key))
    yield from _require(f"the keys {namespace}.*", (b"EXISTS", f"{namespace}.check"))
    yield from _require("Lua scripts", (b"EVAL", "return 1", 0))
    if not version:
        yield from _require("the stream ranges of Redis 6.2", (b"XRANGE", key, "(0-1", "+"))
    if channel:
        for pattern in ("_kombu.binding.*", f"*.{namespace}.pidbox*"):
            yield from _require(f"the broker's keys {pattern}", (b"EXISTS", pattern.replace("*", "check")))
    if channel and (yield (b"EVAL", _IS_CHANNEL_DENIED, 0, channel)):
        raise StoreError(f"The Redis user's ACL lacks the broker's channels. Add &{channel} and +@pubsub")
    commands = _commands()
    if channel:
        commands = [*commands, *_SENT_BY_BROKER, *(["BLMPOP"] if version else [])]
    if denied := (yield (b"EVAL", _FIND_DENIED, 0, key, channel or "", *commands)):
        raise StoreError(f"The Redis user's ACL lacks the commands {b', '.join(denied).decode()}")
    return _warnings(info)


def _warnings(info: dict[str, str]) -> list[str]:
    warnings = []
    if info.get("aof_enabled") == "0":
        warnings.append(
            "Redis has appendonly no: a restart loses all work since its last snapshot. Set it to yes."
        )
    if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
        warnings.append(
            f"Redis has maxmemory-policy {policy}: when full, it can evict sessions and jobs. "
            "Set it to noeviction."
        )
    return warnings


def _info() -> Op[dict[str, str]]:
    """Empty where a managed service hides INFO."""
    try:
        report = yield (b"INFO",)
    except StoreUnavailableError:
        raise
    except StoreError:
        yield (b"TIME",)  # A wrong password fails here too, in its own words.
        return {}
    return dict(line.split(":", 1) for line in report.decode().splitlines() if ":" in line)


def _require(what: str, command: Command) -> Op[None]:
    try:
        yield command
    except StoreUnavailableError:
        raise
    except StoreError as error:
        raise StoreError(f"Celeriac needs {what}. {error}") from None


@cache
def _commands() -> list[str]:
    """Any word in capitals that a script quotes may be one. Redis passes over those that are not."""
    sources = "".join(path.read_text() for path in Path(__file__).with_name("lua").rglob("*.lua"))
    return sorted({*re.findall(r"'([A-Z]{3,})'", sources), *_SENT_DIRECTLY})
