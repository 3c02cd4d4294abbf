"""The agents that the server's tests share, and a server process."""

import base64
import uuid

from pydantic import BaseModel

from celeriac.testing import Call
from tests.cli.shell import Shell
from tests.support.servers import wait_until

KEY = "the-test-key"
TOOLS = ["tests.support.toolbox:TOOLS"]


class Invoice(BaseModel):
    customer: str
    total: int


AGENTS = [
    {"id": "clerk", "instructions": "Be a clerk.", "tools": TOOLS, "limits": {"max_parallel_tools": 4}},
    {"id": "lead", "delegates": ["clerk"], "limits": {"max_parallel_tools": 4}},
    {"id": "typed", "tools": TOOLS, "output": "tests.http.common:Invoice"},
]


class Server(Shell):
    """`celeriac serve` for a deployment, on a free port."""

    def __init__(self, folder, redis_url, namespace, **env):
        super().__init__(folder, CELERIAC_REDIS_URL=redis_url, CELERIAC_NAMESPACE=namespace, **env)
        self.process = self.start("serve", "--port", "0")
        self.url = self.process.expect(r"OpenAI API: (\S+)\n")[1]
        self.root = self.url.removesuffix("/v1")

    def __exit__(self, *error):
        super().__exit__(*error)
        assert "Traceback" not in self.process.output(), self.process.output()


def gate():
    """A gate's name, and a call that waits until it is opened."""
    name = uuid.uuid4().hex
    return name, Call("wait_for", {"gate": name})


def data_url(data, media_type):
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def run_of(lab, reply):
    return lab.client.run(reply.id.replace("-", "_").split("_")[1])


def finished(api, response_id):
    def ended():
        response = api.responses.retrieve(response_id)
        return response.status not in ("queued", "in_progress") and response

    return wait_until(ended)


def until(stream, kind):
    """The stream's events, up to the first of this type."""
    events = [next(stream)]
    while events[-1].type != kind:
        events.append(next(stream))
    return events


def decisions(response, approve=True, **more):
    return [
        {"type": "mcp_approval_response", "approval_request_id": item.id, "approve": approve, **more}
        for item in response.output
        if item.type == "mcp_approval_request"
    ]


def said(request):
    """The roles and texts that the model was sent, after its instructions."""
    return [(message["role"], message.get("content")) for message in request["messages"][1:]]
