"""The typed records and functions agree with the Lua scripts."""

import json
import re
from collections import Counter
from pathlib import Path

import celeriac.store
from tests.store.driver import NAMESPACE, answer, release, result

STORE = Path(celeriac.store.__file__).parent


def test_each_script_is_called_from_one_function():
    scripts = [f"{path.parent.name}/{path.stem}" for path in STORE.glob("lua/*/*.lua")]
    source = "".join(path.read_text() for path in STORE.rglob("*.py"))

    called = Counter(re.findall(r'"((?:client|worker|upkeep)/\w+)"', source))
    assert called == {name: 1 for name in scripts if not name.startswith("lib/")}


def test_fields_of_a_later_release_are_ignored_and_kept(store):
    run, turn = store.start()
    store.do(release(turn, ["tool"]))

    def add_fields(key, field, *parts):
        record = json.loads(store.redis.hget(f"{NAMESPACE}:{key}", field)) | {"later": 1}
        record |= {part: {"later": 1} for part in parts}
        store.redis.hset(f"{NAMESPACE}:{key}", field, json.dumps(record))

    add_fields("runs", run.id, "usage", "state")
    add_fields(f"{{{run.id}}}:steps", f"{run.id}-2", "note")
    add_fields(f"{{{run.id}}}:payloads", f"{run.id}-2")
    add_fields(f"{{{run.id}}}:transcript", 0)
    store.do(result(store.take("tools")))
    store.do(answer(store.take()))

    assert run.result(0).content == "Done."
    assert store.client.session(run.id).transcript()[0].text == "Go"
    assert json.loads(store.redis.hget(f"{NAMESPACE}:runs", run.id))["later"] == 1
