import logging
import subprocess
import sys

import pytest

from celeriac import EstimatingCounter, TokenCounter, context_limit, count_approx_tokens
from celeriac._support.excerpts import head_and_tail
from celeriac.config.models import ModelConfig
from celeriac.errors import ConfigError
from celeriac.messages import Message, Reasoning, ToolCall
from celeriac.windows import Window, resolve_window
from celeriac_tasks.context.base import ContextError
from celeriac_tasks.context.outputs import cap_output
from tests.context.driver import Session, words

HERE = "tests.context.test_sizes"


class WordCounter:
    def count_string(self, text):
        return len(text.split())

    def count_tokens(self, messages):
        return sum(self.count_string(message.text) for message in messages)


class BrokenCounter(WordCounter):
    def count_tokens(self, messages):
        return None


WORD_COUNTER = WordCounter()


def test_text_is_counted_by_length_and_cjk_by_character():
    assert [count_approx_tokens(text) for text in ("", "Hello, world!")] == [0, 4]
    counter = EstimatingCounter()
    assert isinstance(counter, TokenCounter)
    assert [counter.count_string(text) for text in ("你好，世界", "こんにちは abc", "한국어", "café")] == [
        5,
        6,
        3,
        1,
    ]
    assert EstimatingCounter(chars_per_token=2).count_string("abcde") == 3
    with pytest.raises(ValueError, match="chars_per_token"):
        EstimatingCounter(0)


def test_messages_count_their_overhead_calls_and_reasoning():
    count = EstimatingCounter().count_tokens
    assert count([Message("user", "abcd")] * 2) == 10
    call = ToolCall("1", "find", {"q": "\ud800bcd"})
    assert count([Message("assistant", "", (call,), (Reasoning("x" * 40),))]) == 4 + 1 + 3 + 10


@pytest.mark.parametrize(
    ("name", "tokens"),
    [
        ("GPT-4o-2024-08-06", 128_000),
        ("openai:gpt-4o-mini", 128_000),
        ("openrouter/openai/o3-mini", 200_000),
        ("o1", 200_000),
        ("o1-mini-2024-09-12", 128_000),
        ("llama3.1:8b", 131_072),
        ("ollama:llama3.2:latest", 131_072),
        ("us.anthropic.claude-3-5-sonnet-20241022-v2:0", 200_000),
        ("claude-3-opus@20240229", 200_000),
        ("anthropic/claude-sonnet-4.6", 200_000),
        ("models/gemini-1.5-pro-002", 2_097_152),
        ("gemini-2.0-pro-exp-02-05", 1_048_576),
        ("mistral-large-latest", 128_000),
        ("deepseek-reasoner", 64_000),
        ("gpt-5", 400_000),
        ("us.anthropic.claude-haiku-4-5-20251001-v1:0", 200_000),
        ("never-heard-of-it", 8192),
        ("", 8192),
    ],
)
def test_windows_are_found_whatever_the_prefix_or_suffix(name, tokens):
    assert context_limit(name) == tokens


def test_settings_come_before_the_table_and_the_fallback_last(caplog):
    known = ModelConfig(provider="openai", name="gpt-4o", context_window=5000)
    assert (resolve_window(known, 3000), resolve_window(known)) == (Window(3000, False), Window(5000, False))
    assert (context_limit("unknown", 777), context_limit("gpt-4o", 777)) == (777, 128_000)
    with caplog.at_level(logging.WARNING):
        assert Session().manager.trigger == 6400 and not caplog.text
        assert Session(window=None).manager.window == 8192
    assert "8192" in caplog.text and "context_window" in caplog.text


def test_the_price_list_is_not_loaded_for_a_model_in_the_table():
    code = "import sys, celeriac; celeriac.context_limit('gpt-4o'); sys.exit('genai_prices' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_capped_output_is_head_marker_and_tail_within_the_cap():
    text = "a" * 5000 + "b" * 5000
    assert head_and_tail(text, 13, "...") == "aaaaaaa...bbb"
    assert cap_output(text, 10_000, "id-1") is text
    head, marker, tail = cap_output(text, 1000, "id-1").split("\n")
    assert "id-1" in marker and len(head) / len(head + tail) == pytest.approx(0.7, abs=0.01)
    assert all(len(cap_output(text, limit, "id-1")) == limit for limit in range(120))


@pytest.mark.parametrize("counter", ["WordCounter", "WORD_COUNTER"])
def test_a_custom_counter_decides_when_to_compact(counter):
    session = Session(tools=False, trigger_tokens=200, token_counter=f"{HERE}:{counter}")
    session.ask("x" * 10_000)
    assert session.request().estimated_tokens == 3
    session.reply("ok")
    session.chat(10, tokens=20)
    assert session.summaries


def test_a_faulty_counter_is_named():
    with pytest.raises(ConfigError, match=r"HERE.*count_string"):
        Session(token_counter=f"{HERE}:HERE")
    with pytest.raises(ContextError, match="BrokenCounter"):
        Session(token_counter=f"{HERE}:BrokenCounter")


def test_a_higher_report_raises_later_estimates_and_a_steady_one_changes_nothing():
    session = Session(window=100_000)
    session.ask(words(4000))
    first = session.request()
    session.report(first, first.estimated_tokens // 2)
    assert session.memory.encode() == b"{}"
    session.report(first, first.estimated_tokens * 2)
    second, memory = session.request(), session.memory
    assert 2 <= second.estimated_tokens / first.estimated_tokens < 2.1
    session.report(second, first.estimated_tokens * 2)
    assert session.memory == memory
    session.report(second, first.estimated_tokens)
    assert session.request().estimated_tokens == first.estimated_tokens


def test_overhead_on_a_tiny_request_is_not_taken_for_a_ratio():
    session = Session(window=100_000, tools=False)
    session.ask("Hi")
    session.report(session.request(), 300)
    session.steer(words(20_000))
    assert session.request().estimated_tokens < 35_000


def test_correction_keeps_a_denser_tokenizer_inside_the_window():
    session = Session(window=8000)
    session.ask("Go")
    for _ in range(100):
        sent = session.request()
        real = 2 * (session.fixed + EstimatingCounter().count_tokens(sent.messages))
        assert real < 8000
        session.report(sent, real)
        session.reply(results=[words(150)])
    assert session.summaries


@pytest.mark.parametrize(
    "options",
    [{"max_tokens": 3000}, {"max_completion_tokens": 3000}, {"generationConfig": {"maxOutputTokens": 3000}}],
)
def test_the_reply_limit_in_the_options_is_kept_free(options):
    session = Session(window=8000, model={"options": options})
    session.chat(30, tokens=200)
    assert 4500 < max(sent.estimated_tokens for sent in session.sent) <= 5000


def test_with_a_guessed_window_the_provider_decides():
    session = Session(window=None)
    session.ask("Go")
    session.turn(results=[words(50_000)])
    assert session.request().messages[-1].text == words(50_000)
    while (sent := session.request()).estimated_tokens > 4000:
        session.refuse(sent)
    assert sent.messages[-1].kind == "excerpt" and sent.estimated_tokens > 1000


@pytest.mark.parametrize("strategy", ["summarize", "compact", "sliding-window"])
def test_a_refusal_is_remembered_so_that_few_requests_are_refused(strategy):
    session = Session(window=100_000, strategy=strategy, max_turns=500)
    refusals = 0
    for _ in range(150):
        session.ask("More")
        while (sent := session.request()).estimated_tokens > 3000:
            refusals += 1
            session.refuse(sent)
        session.report(sent, sent.estimated_tokens)
        session.reply(results=[words(200)])
    assert 1 <= refusals <= 10


@pytest.mark.parametrize("strategy", ["summarize", "compact", "sliding-window", "none"])
def test_endless_refusals_end_with_the_sizes_and_spare_the_next_run(strategy):
    session = Session(strategy=strategy)
    session.chat(10)
    session.ask("Go")
    with pytest.raises(ContextError, match=r"about \d+ tokens.*window is 8000.*too long"):
        for _ in range(20):
            session.refuse(session.request())
    session.ask(words(2000))
    assert session.request().messages[-1].text == words(2000)
