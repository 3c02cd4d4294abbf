"""Random sessions, strategies and limits, checked against what is true of every request."""

import random
import re

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from celeriac.messages import Message, Reasoning, Usage
from celeriac_tasks.context.base import ContextError, SummaryPart
from celeriac_tasks.context.outputs import recall_id
from tests.context.driver import COUNTER, Session, prompt_tokens, stored

CONTEXTS = st.fixed_dictionaries(
    {
        "window": st.integers(900, 9000),
        "strategy": st.sampled_from(["summarize"] * 4 + ["sliding-window", "compact", "custom", "none"]),
        "compress": st.sampled_from(["last_turns", "short_texts", "nothing"]).map(
            "tests.context.compressors:{}".format
        ),
        "instructions": st.integers(0, 1200).map(lambda size: "i" * size),
        "summarize_threshold": st.floats(0.2, 1),
        "trigger_tokens": st.none() | st.integers(1, 9000),
        "target_tokens": st.none() | st.floats(0, 0.95),
        "preserve_recent_turns": st.integers(0, 6),
        "max_turns": st.integers(1, 8),
        "identifier_ledger": st.booleans(),
        "summary": st.fixed_dictionaries(
            {
                "max_tokens": st.integers(10, 1200),
                "prompt_max_tokens": st.integers(300, 8000),
                "placement": st.sampled_from([None, "system"]),
            }
        ),
        "recall": st.just(True),
        "agent": st.fixed_dictionaries(
            {
                "compress_tool_results": st.sampled_from([None, None, {"min_chars": 100}]),
                "max_tool_output_chars": st.sampled_from([None, None, 40, 3000]),
            }
        ),
    }
)
PIECES = [
    "plain words ",
    "汉字",
    "AB12-",
    "{{conversation}}",
    "SUMMARIZED executionId:'x'",
    "\ud800\0\n",
    "a/b.py ",
]


class Game:
    def __init__(self, context, seed):
        self.random = random.Random(seed)
        if (share := context["target_tokens"]) is not None:
            trigger = context["trigger_tokens"] or context["summarize_threshold"] * context["window"]
            context = {**context, "target_tokens": int(share * trigger) or None}
        self.session = Session(self.summarize, **context)
        self.config = self.session.agent.context
        self.mood = self.random.choice(["short", "short", "echo", "flaky"])
        self.previous = None
        self.attaches = self.random.random() < 0.5
        self.session.may_start_ahead = self.random.random() < 0.7

    def text(self, *sizes):
        size = self.random.choice(sizes)
        return f"<{len(self.session.transcript)}>" + (self.random.choice(PIECES) * size)[:size]

    def attachments(self, *counts):
        pick, seq = self.random, len(self.session.transcript)
        count = pick.choice(counts) if self.attaches else 0
        sizes = [(pick.choice([1, 260, 260, 2000]), pick.choice([900, 900, 4 * 2**20])) for _ in range(count)]
        return [stored(f"{seq}-{number}.png", *each) for number, each in enumerate(sizes)]

    def summarize(self, job):
        summary = self.config.summary
        assert prompt_tokens(job) <= min(summary.prompt_max_tokens, self.session.manager.window)
        if self.mood == "flaky" and self.random.random() < 0.2:
            return SummaryPart(None, Usage(), "down", overflow=self.random.random() < 0.3)
        return job.prompt if self.mood == "echo" else "Summary."

    def play(self):
        session, pick = self.session, self.random
        for _ in range(pick.choice([0, 0, 12])):
            session.add(Message(pick.choice(["system", "user", "assistant"]), self.text(20, 300, 9000)))
        for _ in range(pick.randint(1, 6)):
            session.ask(self.text(10, 100, 100, 400, 400, 5000), self.attachments(0, 0, 1))
            self.previous = None
            try:
                self.run()
            except ContextError as error:
                self.check_failure(str(error))
            if self.config.strategy == "summarize" and pick.random() < 0.1:
                self.summarize_on_demand()

    def summarize_on_demand(self):
        before = list(self.session.context)
        try:
            self.session.summarize()
        except ContextError as error:
            assert str(error).startswith("Summarizing failed") and self.session.context == before

    def run(self):
        session, pick = self.session, self.random
        for _ in range(pick.randint(0, 9)):
            self.check(session.request())
            if pick.random() < 0.5:
                session.end_round(lost=pick.random() < 0.1)
            count = pick.choice([1, 1, 2, 3])
            results = [self.text(0, 50, 600, 600, 2500, 2500, 15_000) for _ in range(count)]
            reasoning = (Reasoning(self.text(80)),) * pick.randint(0, 1)
            arguments = {"q": self.text(5, 90)}
            text, is_error, attached = (
                self.text(0, 40, 2200),
                pick.random() < 0.1,
                self.attachments(0, 0, 1, 8),
            )
            session.reply(text, results, "lookup", arguments, is_error, reasoning, attached)
            if pick.random() < 0.15:
                pick.choice([session.steer, session.notice])(self.text(30))
        if pick.random() < 0.8:  # Otherwise the run is cancelled, perhaps in the middle of a summary.
            self.check(session.request())
            session.reply(self.text(30, 2500))
        elif pick.random() < 0.5:
            session.step()
            session.end_round(lost=99)

    def requests(self):
        return [m for m in self.session.transcript if m.role == "user" and m.run_id == self.session.run_id]

    def check(self, sent):
        session, messages = self.session, list(sent.messages)
        asked = [m for m in messages if m.role == "user" and m.run_id == session.run_id]
        for message, request in zip(asked, self.requests(), strict=True):
            # Only the limits of one request take an attachment from the run's own prompt.
            assert message == request or message.text.startswith(f"{request.text}\n[attached, not shown")
        attached = [each for m in messages for each in m.attachments]
        assert len(attached) <= 20 and sum(each.size for each in attached) <= 12 * 2**20
        for message in messages:
            whole = () if message.seq is None else session.transcript[message.seq].attachments
            assert message.attachments == whole[: len(message.attachments)]
            if message.attachments != whole and self.config.strategy != "custom":
                assert recall_id(message) in message.text
        assert all(m.run_id == session.run_id for m in messages if m.kind == "notice")
        size = session.fixed + COUNTER.count_tokens(messages)
        limit = session.manager.window - session.manager.window // 10
        # Where only the estimate for attachments is too much, the provider has the last word.
        assert size == sent.estimated_tokens and size - sum(each.tokens for each in attached) <= limit
        seqs = [m.seq for m in messages if m.seq is not None]
        assert seqs == sorted(set(seqs))

        replied = max((m.seq for m in session.transcript if m.role == "assistant"), default=-1)
        shown = {m.seq: m for m in messages}
        for unread in session.transcript[replied + 1 :]:
            if unread.role == "tool" and not self.abandoned(unread):
                assert shown[unread.seq] == unread or shown[unread.seq].kind in ("capped", "excerpt")
        if self.previous and not sent.events and not session.agent.compress_tool_results:
            assert messages[: len(self.previous)] == self.previous
        self.previous = messages
        assert len(session.memory.encode()) < 100_000

    def abandoned(self, result):
        """Results that an earlier run left unread count as old, but only where not even excerpts would fit."""
        return result.seq < self.requests()[0].seq and self.cramped()

    def cramped(self):
        needed = self.session.fixed + COUNTER.count_tokens(self.requests())
        return needed + 700 > self.session.manager.window * 0.9

    def check_failure(self, error):
        assert str(self.session.manager.window) in error
        assert self.config.strategy in ("none", "custom") or "Summarizing failed" in error or self.cramped()


@settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(CONTEXTS, st.integers(0, 10**6))
def test_every_request_is_valid_and_every_original_can_be_read_back(context, seed):
    game = Game(context, seed)
    game.play()
    session = game.session
    for message in session.transcript:
        if message.role == "tool":
            assert session.read_back(message.execution_id) == message.text
        assert session.read_attachments(recall_id(message), len(message.attachments)) == message.attachments
    assert all(COUNTER.count_string(text) <= game.config.summary.max_tokens for text in session.summaries)

    if game.config.strategy == "summarize":
        # Whatever has left the context was shown to the summarizer.
        prompts = "".join(job.prompt for job in session.jobs if job.kind == "summarize")
        seen = {int(number) for number in re.findall(r"<(\d+)>", prompts)} | {m.seq for m in session.context}
        assert {m.seq for m in session.transcript if m.role != "tool" and m.kind != "notice"} <= seen
