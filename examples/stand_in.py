"""A scripted stand-in for a model, so that the examples run with no key. It serves until it is stopped."""

import contextlib
import re
import threading

from celeriac.testing import Call, Reply, ScriptedModel


def reply(request):
    last = request["messages"][-1]
    if last["role"] == "tool":
        return Reply(f"The shop says: {last['content']}", chunk_delay=0.05)
    if number := re.search(r"[0-9]+", last["content"]):
        return Call("find_order", {"number": int(number[0])})
    return "Which order do you mean?"


if __name__ == "__main__":
    with ScriptedModel(reply) as model, contextlib.suppress(KeyboardInterrupt):
        print(f"export MODEL_URL={model.base_url}", flush=True)
        threading.Event().wait()
