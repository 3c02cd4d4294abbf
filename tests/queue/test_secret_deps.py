"""A secret in `deps` reaches the run's tools, and nothing else."""

import json

from celery import Celery

from celeriac.testing import Call
from tests.cli.shell import Shell, request
from tests.support.lab import tool_results
from tests.support.servers import wait_until
from tests.test_tracing import receiver  # noqa: F401

SECRET = "s3cr3t-t0ken"
TOOLS = f"""
from celeriac import ToolContext, ToolError, tool

def use(ctx: ToolContext) -> bool:
    print(ctx)
    return ctx.deps["user"]["token"] == "{SECRET}"

@tool(retries=1)
def crash(ctx: ToolContext) -> str:
    raise ValueError(f"401 for {{ctx.deps}}")

async def refuse(ctx: ToolContext) -> str:
    raise ToolError("No access with " + ctx.deps["user"]["token"])

def finished(result):
    print(result)

ALL = [use, crash, refuse]
"""
AGENTS = [
    {"id": "boss", "delegates": ["clerk"], "on_finish": "own:finished"},
    {"id": "clerk", "tools": ["own:ALL"], "hooks": ["own:finished"]},
]


def script(body):
    if results := tool_results(body):
        return " ".join(results)
    if body["model"] == "boss":
        return Call("delegate_to_agent", {"target_agent": "clerk", "prompt": "Go"})
    return [Call("use"), Call("crash"), Call("refuse")]


def test_secret_is_in_no_request_event_log_trace_export_or_flower(make_lab, receiver, redis_server):  # noqa: F811
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": receiver.url,
        "OTEL_BSP_SCHEDULE_DELAY": "50",
        "CELERIAC_BROKER_URL": "",
    }
    lab = make_lab(AGENTS, env=env)
    (lab.folder / "own.py").write_text(TOOLS)
    lab.script(script)
    settings = {name: value for name, value in lab.env.items() if name.startswith("CELERIAC_")}
    with Shell(lab.folder, **settings) as shell:
        flower = shell.start("flower", "--port", 0).expect(r"Flower: (\S+)")[1]
        lab.start_worker(loglevel="INFO")
        wait_until(lambda: request(f"{flower}/api/workers").json())
        with Celery(broker=redis_server.url, set_as_current=False) as app:
            options = {"deps": {"user": {"token": SECRET}}}
            app.send_task("celeriac.submit", ["boss", "Go"], options, queue=f"{lab.namespace}.turns")
        run = lab.client.run(wait_until(lambda: lab.client.runs(agent_id="boss"))[0].id)
        assert (
            run.result(60).content
            == "true Error: ValueError: 401 for {'user': {'token': '***'}} Error: No access with ***"
        )

        wait_until(lambda: "finish:boss" in request(f"{flower}/api/tasks").text)
        wait_until(lambda: "invoke_agent boss" in [span.name for span in receiver.spans(run)])
        tasks = request(f"{flower}/api/tasks").json()
        ids = [info.id for info in lab.client.runs()]
        with redis_server.connect() as redis:
            hashes = [redis.hgetall(key) for key in redis.scan_iter(f"{lab.namespace}:*", 1000, "hash")]
        places = {
            "requests": lab.requests,
            "events": [list(lab.client.run(each).events()) for each in ids],
            "logs": lab.logs(),
            "traces": receiver.bodies,
            "exports": [shell.run("export", each).stdout for each in ids],
            "listing": lab.client.runs(),
            "Flower": json.dumps(tasks) + "".join(request(f"{flower}/task/{each}").text for each in tasks),
            "Redis, once the run has ended": hashes,
        }
    assert "celeriac.submit" in places["Flower"] and "401 for" in places["logs"]
    assert [name for name, found in places.items() if not found or SECRET in str(found)] == []
