"""A real model behind a real server. It is a weak one, so these check the mechanics and not the prose."""

import pytest
from pydantic import BaseModel

from tests.attachments.files import document, image
from tests.support.deployment import Deployment
from tests.support.lab import events_of
from tests.support.llama import CONTEXT_WINDOW

pytestmark = pytest.mark.timeout(600)

PROMPT = "Call the tool."
REPORT = " ".join(f"On day {day} the harbour had {day + 3} boats and calm water." for day in range(1, 11))
HISTORY = [
    message
    for place, thing in [("harbour", "boats"), ("market", "stalls"), ("orchard", "trees")]
    for message in (
        {"role": "user", "content": f"The {place} is old, large and busy, and it has many {thing}. " * 4},
        {"role": "assistant", "content": "Noted."},
    )
]
# Left alone the model talks until its tokens run out, and a reply that is cut off is no answer.
STOP = [".", "!"]


class Verdict(BaseModel):
    calm: bool


def read_report() -> str:
    """Read the report."""
    return REPORT


@pytest.fixture(scope="module")
def deployment(llama_server, redis_server, tmp_path_factory):
    def model(provider, base_url=llama_server, **options):
        settings = {"name": "smollm2", "context_window": CONTEXT_WINDOW, "max_retries": 1}
        return {
            "provider": provider,
            "base_url": base_url,
            **settings,
            "options": {"temperature": 0, **options},
        }

    def agent(model, **context):
        return {
            "id": model["provider"],
            "model": model,
            "tools": ["tests.live.test_llama:read_report"],
            "limits": {"max_tool_calls": 1},
            "context": {"recall": False, "identifier_ledger": False, **context},
        }

    summary = {
        "model": model("openai", stop=STOP),
        "prompt": "Summarize in one sentence.",
        "prompt_template": "{{conversation}}\n\nSummarize the text above in one short sentence.",
        "max_tokens": 64,
        "prompt_max_tokens": 200,
    }
    chat = model("openai", tool_choice="required", max_tokens=200, stop=STOP)
    root = llama_server.removesuffix("/v1")
    agents = [
        agent(chat, trigger_tokens=450, preserve_recent_turns=1, summary=summary),
        agent(model("anthropic", root, tool_choice={"type": "any"}, max_tokens=200, stop_sequences=STOP)),
        agent(model("openai-responses", tool_choice="required", max_output_tokens=200, stop=STOP)),
    ]
    typed = {"output": "tests.live.test_llama:Verdict", "output_repairs": 0}
    agents += [
        {"id": "typed", "model": model("openai", max_tokens=60), **typed},
        {"id": "blind-openai", "model": model("openai", max_tokens=1)},
        {"id": "blind-anthropic", "model": model("anthropic", root, max_tokens=1)},
        {"id": "blind-openai-responses", "model": model("openai-responses", max_output_tokens=1)},
    ]
    folder = tmp_path_factory.mktemp("live")
    keys = {"ANTHROPIC_API_KEY": "not-checked", "OPENAI_API_KEY": "not-checked"}
    with Deployment(redis_server.url, folder, agents, env=keys) as running:
        running.start_worker()
        yield running


def run_to_an_answer(deployment, agent_id, **options):
    run = deployment.client.submit(agent_id, PROMPT, **options)
    result = run.result(timeout=500)
    assert (result.status, result.error) == ("completed", None)
    assert result.content.strip()
    assert result.usage.input_tokens > 0 and result.usage.output_tokens > 0
    (call,) = (call for call in events_of(run, "tool_call") if call["phase"] == "success")
    assert deployment.client.session(run.session_id).tool_output(call["execution_id"]) == REPORT
    return run


def test_a_real_model_calls_a_tool_summarizes_in_chunks_and_answers(deployment):
    run = run_to_an_answer(deployment, "openai", history=HISTORY)
    types = [event.type for event in run.events()]
    assert types.index("tool_call") < types.index("summarization")
    summarization = events_of(run, "summarization")[0]
    assert summarization["chunks"] > 1 and summarization["summary"].strip()
    assert summarization["tokens_after"] < summarization["tokens_before"]


@pytest.mark.parametrize("provider", ["anthropic", "openai-responses"])
def test_the_other_protocols_complete_a_run(deployment, provider):
    run = run_to_an_answer(deployment, provider)
    assert events_of(run, "retry") == []


def test_the_server_holds_the_model_to_the_answers_schema(deployment):
    result = deployment.client.submit("typed", "Is the water calm?").result(timeout=500)
    assert result.output in ({"calm": True}, {"calm": False}), result.error


@pytest.mark.parametrize("provider", ["openai", "anthropic", "openai-responses"])
def test_a_text_only_model_gets_notes_for_an_image_and_a_pdf_above_its_window(deployment, provider):
    run = deployment.client.submit(f"blind-{provider}", "Look.", attachments=[image(), document(50)])
    assert run.result(timeout=500).content
    assert len(events_of(run, "attachments_omitted")[-1]["attachments"]) == 2
    [call] = events_of(run, "model_call")
    assert call["estimated_tokens"] < 200
