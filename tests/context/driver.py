"""A session held in memory, which plays the turn step and the store around a ContextManager."""

import json
import re
from dataclasses import replace

from celeriac.attachments.stored import StoredAttachment
from celeriac.config.models import Agent
from celeriac.messages import Message, ToolCall, ToolSchema, Usage, result_of
from celeriac.tokens import EstimatingCounter
from celeriac.tools import ToolContext
from celeriac_tasks.context import ContextManager
from celeriac_tasks.context.base import Send, Situation, SummaryPart
from celeriac_tasks.context.memory import Memory
from celeriac_tasks.context.outputs import cap_output
from celeriac_tasks.context.recall import recall_tools

COUNTER = EstimatingCounter()
LOOKUP = ToolSchema("lookup", "Look something up.", {"type": "object"})


def make_agent(window=8000, instructions="You help.", tools=True, model=None, agent=None, **context):
    return Agent.model_validate(
        {
            "id": "a",
            "instructions": instructions,
            "model": {"provider": "openai", "name": "m", "context_window": window, **(model or {})},
            "tools": ["tools:lookup"] if tools else [],
            "context": context,
            **(agent or {}),
        }
    )


def words(tokens, word="lorem"):
    """Text of about this many tokens."""
    return ((word + " ") * (tokens * 4 // (len(word) + 1) + 1))[: tokens * 4]


def stored(name, tokens=300, size=1000):
    """An image as a context refers to it."""
    return StoredAttachment(b"", "image/png", name, f"digest of {name}", size, tokens)


def prompt_tokens(job):
    return COUNTER.count_tokens([Message("system", job.instructions), Message("user", job.prompt)])


def text_of(messages):
    return "\n".join(m.text + "".join(json.dumps(c.arguments) for c in m.tool_calls) for m in messages)


def assert_paired(messages):
    waiting = []
    for message in messages:
        if message.role == "tool":
            assert waiting and waiting.pop(0).execution_id == message.execution_id
        else:
            assert not waiting
            waiting = list(message.tool_calls)
    assert not waiting


class Session:
    def __init__(self, summarizer=lambda job: "Things happened.", schemas=None, **settings):
        self.summarizer = summarizer
        self.transcript, self.context, self.memory = [], [], Memory()
        self.events, self.summaries, self.rounds, self.sent = [], [], [], []
        self.runs = 0
        self.may_start_ahead = self.on_demand = False
        self.out, self.back, self.waits = None, (), 0
        """The jobs that run ahead, their outcomes once they have ended, and how often a turn waited for them."""
        self.configure(schemas, **settings)

    def configure(self, schemas=None, **settings):
        self.agent = agent = make_agent(**settings)
        self.recall = {tool.name: tool for tool in recall_tools(agent, lambda _: self)}
        own = schemas or ([LOOKUP] if agent.tools else [])
        schemas = [*own, *(tool.schema for tool in self.recall.values())]
        self.manager = ContextManager(agent, agent.model, agent.instructions, schemas)
        self.fixed = self.manager._sizing.fixed

    @property
    def run_id(self):
        return f"run{self.runs}"

    @property
    def jobs(self):
        return [job for jobs in self.rounds for job in jobs]

    def data(self, event_type):
        return [data for name, data in self.events if name == event_type]

    def add(self, message):
        message = replace(message, seq=len(self.transcript))
        self.transcript.append(message)
        cap = self.agent.max_tool_output_chars
        if cap and message.role == "tool" and len(message.text) > cap:
            message = replace(
                message, text=cap_output(message.text, cap, message.execution_id), kind="capped"
            )
        self.context.append(message)

    def ask(self, text, attachments=()):
        self.runs += 1
        self.add(Message("user", text, run_id=self.run_id, attachments=tuple(attachments)))

    def steer(self, text):
        self.add(Message("user", text, run_id=self.run_id))

    def notice(self, text):
        self.add(Message("system", text, kind="notice", run_id=self.run_id))

    def reply(
        self, text="", results=(), name="lookup", arguments=None, is_error=False, reasoning=(), attachments=()
    ):
        """The model's message, and one call for each of `results`. Returns their execution ids."""
        first = len(self.transcript) + 1
        calls = [ToolCall("call_0", name, arguments or {}, f"x-{first + i}") for i in range(len(results))]
        self.add(Message("assistant", text, tuple(calls), reasoning))
        for call, result in zip(calls, results, strict=True):
            self.add(replace(result_of(call, result, is_error=is_error), attachments=tuple(attachments)))
        return [call.execution_id for call in calls]

    def turn(self, *args, **kwargs):
        self.request()
        return self.reply(*args, **kwargs)

    def chat(self, count, tokens=40):
        for number in range(count):
            self.ask(f"question-{number}. {words(tokens)}")
            self.turn(f"answer-{number}. {words(tokens)}")

    def step(self, parts=None):
        situation = Situation(
            self.run_id,
            tuple(self.context),
            self.memory,
            self.originals,
            parts,
            may_start_ahead=self.may_start_ahead,
            ahead_is_open=bool(self.out),
            ahead_parts=self.back,
            on_demand=self.on_demand,
        )
        outcome = self.manager.prepare(situation)
        self.memory = Memory.decode(outcome.memory.encode())
        assert self.memory == outcome.memory
        self.events += outcome.events
        if not (self.memory.ahead and self.memory.ahead.is_out):
            self.out, self.back = None, ()
        if outcome.ahead:
            self.out, self.back = outcome.ahead, ()
            self.rounds.append(outcome.ahead)
        if isinstance(outcome, Send):
            self.sent.append(outcome)
            if outcome.context is not None:
                self.context = list(outcome.context)
            if outcome.summary is not None:
                self.summaries.append(outcome.summary)
        elif outcome.jobs:
            self.rounds.append(outcome.jobs)
        return outcome

    def request(self, outcome=None):
        """Run summaries as long as they are asked for, and return what is to be sent."""
        outcome = outcome or self.step()
        for _ in range(100):
            if isinstance(outcome, Send):
                assert_paired(outcome.messages)
                return outcome
            if not outcome.jobs:
                assert self.out
                self.waits += 1
                self.end_round()
            outcome = self.step([self._part(job) for job in outcome.jobs] or None)
        raise AssertionError("summarizing does not end")

    def end_round(self, lost=0):
        """The jobs ahead come back, but for the first `lost`."""
        if self.out:
            self.out, self.back = None, [self._part(job) for job in self.out[lost:]]

    def summarize(self):
        """A run that only summarizes."""
        self.runs += 1
        self.on_demand = True
        try:
            return self.request()
        finally:
            self.on_demand = False

    def _part(self, job):
        reply = self.summarizer(job)
        if isinstance(reply, SummaryPart):
            return replace(reply, refused=job.prompt) if reply.overflow else reply
        return SummaryPart(self.manager.clip_summary(reply), Usage(prompt_tokens(job), 5))

    def refuse(self, sent):
        self.memory = self.manager.overflowed(self.memory, self.run_id, sent.estimated_tokens, "too long")

    def report(self, sent, input_tokens):
        self.memory = self.manager.observe(self.memory, sent.estimated_tokens, Usage(input_tokens))

    def call(self, name, **arguments):
        return self.recall[name].bind(arguments, ToolContext("a", "s", self.run_id, "x", 1))()

    def read_back(self, execution_id):
        """An original, page by page, as a model would read it."""
        text = ""
        while True:
            page = self.call("get_tool_response", execution_id=execution_id, offset=len(text))
            if not isinstance(page, str):
                page = re.sub(r"\n?\[attached, not shown: .*\Z", "", page.text)
            body, more, offset = page.rpartition(" more chars; next offset=")
            if not more:
                return text + page
            text += body.rpartition("\n[")[0]
            assert offset == f"{len(text)}]"

    def read_attachments(self, id_, count):
        """A message's attachments, as a model would read them."""
        found = ()
        while len(found) < count:
            found += self.call("get_tool_response", execution_id=f"{id_}#{len(found) + 1}").attachments
        return found

    def originals(self, seqs):
        return [self.transcript[seq] for seq in seqs]

    def message(self, seq):
        return self.transcript[seq] if seq < len(self.transcript) else None

    def newest_first(self):
        return reversed(self.transcript)
