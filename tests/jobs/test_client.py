"""Sessions, events and input checks, through both clients."""

import asyncio
import subprocess
import sys
import typing

import pytest

import celeriac
from celeriac import AsyncClient, Client, InputError, NotFoundError, StateError, StoreUnavailableError
from celeriac._support.bounds import MAX_PROMPT_CHARS, MAX_TOOL_OUTPUT_CHARS
from celeriac.testing import Call, Reply
from tests.support.lab import events_of, tool_results
from tests.support.servers import free_port, wait_until

TOOLS = ["tests.support.toolbox:TOOLS"]
HOOKS = ["tests.support.toolbox:broken_hook", "tests.support.toolbox:record_event"]
AGENTS = [
    {"id": "plain", "tools": TOOLS},
    {"id": "unstreamed", "model": {"stream": False}},
    {"id": "hooked", "tools": TOOLS, "hooks": HOOKS},
    {"id": "capped", "tools": TOOLS, "max_tool_output_chars": 1000},
]


@pytest.fixture(scope="module")
def lab(make_module_lab):
    return make_module_lab(AGENTS, "all")


def test_chat_continues_a_session(lab):
    lab.script("Hello.", "Again.")
    lab.client.chat("plain", "talk", "Hi")
    assert lab.client.chat("plain", "talk", "And?").content == "Again."

    assert [m["content"] for m in lab.requests[1]["messages"]] == ["Hi", "Hello.", "And?"]
    session = lab.client.session("talk")
    assert [m.text for m in session.context()] == ["Hi", "Hello.", "And?", "Again."]
    assert [info.status for info in lab.client.runs(session_id="talk")] == ["completed"] * 2


def test_history_starts_a_session_and_its_outputs_can_be_read(lab):
    call = {"id": "c", "type": "function", "function": {"name": "echo", "arguments": '{"text": "old"}'}}
    exchange = [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "c", "content": "old"},
    ]
    history = [{"role": "user", "content": "Earlier"}, *exchange, *exchange]
    lab.script("Yes.")
    run, result = lab.run("plain", "Remember?", history=history, session_id="imported")

    assert result.content == "Yes."
    assert tool_results(lab.requests[0]) == ["old", "old"]
    session = lab.client.session(run.session_id)
    assert [session.tool_output(m.execution_id) for m in session.transcript() if m.role == "tool"] == [
        "old"
    ] * 2
    with pytest.raises(StateError, match="new session"):
        lab.client.submit("plain", "More", history=history, session_id="imported")


def test_events_resume_after_an_id_and_end_with_the_run(lab):
    lab.script(Reply("one two three four", chunk_delay=0.06))
    run = lab.client.submit("plain", "Count")
    live = list(run.events(timeout=60))

    assert live == list(lab.client.run(run.id).events())
    assert list(run.events(after=live[1].id)) == live[2:]
    assert list(run.events(after=live[-1].id)) == []
    assert live[-1].type == "run_finished"
    deltas = [event.data["text"] for event in live if event.type == "text_delta"]
    assert len(deltas) > 1
    assert "".join(deltas) == "one two three four"


def test_reply_that_is_not_streamed_still_gives_its_text_as_an_event(lab):
    lab.script("Whole.")
    run, _ = lab.run("unstreamed")
    assert not lab.requests[0].get("stream")
    assert events_of(run, "text_delta") == [{"text": "Whole."}]


def test_result_times_out_while_the_run_goes_on(lab):
    lab.script(Call("wait_for", {"gate": "slow"}), "Done.")
    first = lab.client.submit("plain", "Go", session_id="slow")
    second = lab.client.submit("plain", "Next", session_id="slow")
    wait_until(lambda: lab.effects(first))

    with pytest.raises(TimeoutError, match="it is running"):
        first.result(timeout=0.1)
    assert (first.status(), second.status()) == ("running", "queued")
    second.cancel()
    lab.open_gate("slow")
    assert first.result(60).content == "Done."


def test_deleted_session_takes_its_runs_along(lab):
    lab.script("Hello.")
    run, _ = lab.run("plain", session_id="gone", idempotency_key="gone")
    lab.client.session("gone").delete()

    assert lab.client.session("gone").transcript() == []
    with pytest.raises(NotFoundError, match=run.id):
        run.status()
    with pytest.raises(NotFoundError):
        lab.client.session("gone").tool_output(f"{run.id}-2")


def test_unknown_run_is_named_as_it_was_given(lab):
    with pytest.raises(NotFoundError, match=r"the id no such/é$"):
        lab.client.run("no such/é").status()


def test_odd_text_stays_text(lab):
    odd = 'nul\0 escape\x1b[2J [bold]markup[/] lone\ud800 {braces} \\u0041 "quotes" 雪'
    lab.script(Call("echo", {"text": odd}), odd)
    run, result = lab.run("plain", odd, session_id="{a}:*" + odd)

    assert result.content == odd
    assert [m.text for m in lab.client.session("{a}:*" + odd).transcript()] == [odd, "", odd, odd]
    assert events_of(run, "tool_call")[0]["args"] == {"text": odd}
    assert lab.client.run(run.id).session_id == "{a}:*" + odd


def test_output_past_the_hard_limit_is_cut_and_marked(lab):
    lab.script(Call("echo", {"text": "x" * 100, "times": MAX_TOOL_OUTPUT_CHARS // 99}), "Done.")
    run, result = lab.run("capped")
    kept = lab.client.session(run.session_id).transcript()[2].text
    assert result.status == "completed"
    assert len(kept) <= MAX_TOOL_OUTPUT_CHARS
    assert "[truncated: the output had" in kept


def hooked(lab, run):
    return [effect["id"] for effect in lab.effects(run) if effect["what"] == "hook"]


def test_hooks_get_every_event_in_order_though_one_fails(lab):
    lab.script(Call("echo", {"text": "a"}), "Done.")
    run, result = lab.run("hooked")

    assert result.status == "completed"
    expected = [event.id for event in run.events()]
    wait_until(lambda: len(hooked(lab, run)) >= len(expected))
    assert hooked(lab, run) == expected
    assert "the hook is broken" in lab.logs()


def test_hooks_hear_of_a_cancel_that_no_step_follows(lab):
    lab.script(Call("echo_approved", {"text": "a"}))
    run = lab.client.submit("hooked", "Go")
    wait_until(run.pending_approvals)
    run.cancel()
    *_, last = run.events()
    assert last.type == "run_finished"
    wait_until(lambda: last.id in hooked(lab, run))


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"agent_id": "plian"}, "Unknown agent 'plian'. The workers have: capped, hooked, plain"),
        ({"prompt": " \n"}, "prompt is empty"),
        ({"prompt": b"bytes"}, "must be a string"),
        ({"prompt": "x" * (MAX_PROMPT_CHARS + 1)}, "the limit is"),
        ({"session_id": ""}, "session id"),
        ({"limits": {"max_calls": 1}}, "Unknown limit 'max_calls'"),
        ({"limits": {"maxParallelTools": 0}}, "at least 1"),
        ({"limits": {"max_cost": float("nan")}}, "must be a number"),
        ({"history": [{"role": "tool", "tool_call_id": "x", "content": ""}]}, "0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_submission_is_refused_and_stores_nothing(lab, arguments, told):
    before = lab.client.runs(1000)
    with pytest.raises(InputError, match=told):
        lab.client.submit(**{"agent_id": "plain", "prompt": "Go", **arguments})
    assert [info.id for info in lab.client.runs(1000)] == [info.id for info in before]


def test_unknown_agent_submitted_before_any_worker_ends_with_a_clear_error(make_lab):
    lab = make_lab([{"id": "known"}])
    run = lab.client.submit("unknown", "Go")
    lab.start_worker()
    result = run.result(60)
    assert (result.status, result.error) == ("failed", "Unknown agent 'unknown'. The workers have: known")


def test_redis_that_is_down_gives_one_line_without_the_password():
    client = Client(f"redis://:hunter2secret@127.0.0.1:{free_port()}/0")
    for request in (lambda: client.submit("a", "Go"), lambda: client.run("x").result()):
        with pytest.raises(StoreUnavailableError, match=r"Cannot use Redis at 127\.0\.0\.1") as caught:
            request()
        assert "hunter2secret" not in str(caught.value)
        assert "\n" not in str(caught.value)


def test_async_client_follows_many_runs_at_once(lab, redis_server):
    lab.script(lambda request: request["messages"][-1]["content"].upper())

    async def follow(client, word):
        run = await client.submit("plain", word)
        kinds = [event.type async for event in run.events(timeout=60)]
        transcript = await client.session(run.session_id).transcript()
        return (await run.result()).content, kinds[-1], await run.status(), len(transcript)

    async def main():
        async with AsyncClient(redis_server.url, namespace=lab.namespace) as client:
            assert (await client.chat("plain", "async", "hi")).content == "HI"
            return await asyncio.gather(*(follow(client, f"word{n}") for n in range(20)))

    assert asyncio.run(main()) == [(f"WORD{n}", "run_finished", "completed", 2) for n in range(20)]


@pytest.mark.parametrize("name", ["Client", "Run", "Session"])
def test_async_classes_have_the_same_methods(name):
    def public(kind):
        return {attribute for attribute in vars(kind) if not attribute.startswith("_")}

    assert public(getattr(celeriac, f"Async{name}")) == public(getattr(celeriac, name))


def test_every_export_resolves_and_the_client_loads_no_worker_code():
    assert all(getattr(celeriac, name).__name__ == name for name in {*celeriac.__all__} - {"Status"})
    assert "waiting" in typing.get_args(celeriac.Status)
    code = "import sys; from celeriac import Client; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"celery", "flower", "httpx", "celeriac_tasks", "pydantic"} & set(loaded.split())
