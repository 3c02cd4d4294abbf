"""Chat completions."""

import json

import openai
import pytest

from celeriac.testing import Call, Failure, Reply
from celeriac_workers.http.chat import RESTART_NOTICE
from tests.attachments.files import png
from tests.http.common import Invoice, data_url, gate, run_of, said
from tests.support.servers import wait_until

GO = [{"role": "user", "content": "Go"}]
LONG = " ".join(f"word{number}" for number in range(30))


def text_of(chunks):
    return "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices)


def test_a_chat_runs_with_its_earlier_messages_as_history(api, lab):
    lab.script(Reply("Let me look.", [Call("echo", {"text": "a"})]), "A tent.")
    image = data_url(png(), "image/png")
    earlier = [("system", "Be kind."), ("user", "Hello"), ("assistant", "Hi")]
    parts = [{"type": "text", "text": "What is it?"}, {"type": "image_url", "image_url": {"url": image}}]
    messages = [{"role": role, "content": text} for role, text in [*earlier, ("user", parts)]]
    reply = api.chat.completions.create(model="clerk", messages=messages, metadata={"shop": "7"})

    result = run_of(lab, reply).result()
    assert (reply.choices[0].message.content, reply.choices[0].finish_reason) == ("A tent.", "stop")
    assert (reply.usage.total_tokens, result.metadata) == (result.usage.total_tokens, {"shop": "7"})
    assert said(lab.requests[0])[-3:-1] == earlier[1:]
    assert all(each in json.dumps(lab.requests[0]) for each in (image, "Be kind."))


def test_a_stream_has_each_turns_text_and_then_the_usage(api, lab):
    echo = Call("echo", {"text": "a"})
    lab.script(Reply("Let me look.", [echo]), echo, Reply(LONG, chunk_delay=0.01))
    options = {"stream_options": {"include_usage": True}}
    with api.chat.completions.stream(model="clerk", messages=GO, **options) as stream:
        reply = stream.get_final_completion()
    assert reply.choices[0].message.content == f"Let me look.\n\n{LONG}"
    assert reply.usage.total_tokens == run_of(lab, reply).result().usage.total_tokens


@pytest.mark.parametrize("second", [LONG, "Something else.", "word"])
def test_a_retried_attempt_goes_on_unseen_or_says_that_it_starts_again(api, lab, second):
    lab.script(Reply(LONG, cut=True), second)
    text = text_of(api.chat.completions.create(model="clerk", messages=GO, stream=True))
    *abandoned, kept = text.split(RESTART_NOTICE)
    assert kept == second and len(abandoned) == (second != LONG)


@pytest.mark.parametrize("stream", [False, True])
def test_a_failed_run_is_an_error_that_the_sdk_does_not_repeat(api, lab, stream):
    lab.script(lambda _: Failure(401, "No such key"))
    with pytest.raises(openai.APIError, match="No such key") as failure:
        list(api.chat.completions.create(model="clerk", messages=GO, stream=stream))
    assert failure.value.code == "run_failed" and len(api.recorder.replies) == 1


def test_a_format_gives_only_the_json(api, lab):
    lab.script(lambda _: 'Here:\n```json\n{"customer": "Ann", "total": 3}\n```')
    reply = api.chat.completions.parse(model="typed", messages=GO, response_format=Invoice)
    assert reply.choices[0].message.parsed == Invoice(customer="Ann", total=3)
    options = {"response_format": {"type": "json_object"}, "stream": True}
    assert (
        json.loads(text_of(api.chat.completions.create(model="clerk", messages=GO, **options)))["total"] == 3
    )


def test_a_typed_agents_stream_ends_with_the_validated_value_as_a_plain_reply_does(api, lab):
    lab.script(lambda _: 'Here: {"customer": "Ann", "total": "3"}')
    plain = api.chat.completions.create(model="typed", messages=GO).choices[0].message.content
    streamed = text_of(api.chat.completions.create(model="typed", messages=GO, stream=True))
    assert streamed.split(RESTART_NOTICE)[-1] == plain == '{"customer": "Ann", "total": 3}'


def test_a_client_that_gives_up_waiting_cancels_its_run(api, lab):
    name, call = gate()
    lab.script(call)
    api.max_retries = 0
    with pytest.raises(openai.APITimeoutError):
        api.chat.completions.create(model="clerk", messages=GO, metadata={"gate": name}, timeout=1)
    wait_until(lambda: lab.client.runs(status="cancelled", metadata={"gate": name}))


def test_a_chat_waits_for_an_approval_that_is_given_elsewhere(api, lab):
    lab.script(Call("echo_approved", {"text": "a"}), "Done.")
    stream = api.chat.completions.create(model="clerk", messages=GO, stream=True)
    run = run_of(lab, next(stream))
    run.approve(wait_until(run.pending_approvals)[0].execution_id)
    assert text_of(stream) == "Done."
