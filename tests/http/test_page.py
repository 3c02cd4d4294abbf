"""The examples of docs/http.md."""

import re

from celeriac.testing import Call
from tests.cli.shell import REPOSITORY
from tests.http.common import KEY


def model(request):
    last = request["messages"][-1]
    if last["role"] == "tool":
        return "Refunded."
    return Call("echo_approved", {"text": "17"}) if "Refund" in last["content"] else f"Re: {last['content']}"


def test_the_pages_examples_run_in_order(server, lab, capsys):
    lab.script(model)
    page = (REPOSITORY / "docs/http.md").read_text()
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    code = code.replace('"http://127.0.0.1:8484/v1", api_key="unused"', f"{server.url!r}, api_key={KEY!r}")
    assert server.url in code
    exec(code, names := {})
    names["client"].close()

    assert capsys.readouterr().out == "Re: Do we have tents?\nRe: Write the reportRe: Do we have tents?\n"
    assert names["response"].output_text == "Refunded."
