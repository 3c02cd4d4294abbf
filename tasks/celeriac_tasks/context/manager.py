"""Turns a session's context into the next request."""

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from celeriac.attachments import Attachment
from celeriac.config.models import Agent, ModelConfig
from celeriac.messages import Message, ToolSchema, Usage
from celeriac.tokens import json_text
from celeriac.windows import FALLBACK_WINDOW, resolve_window
from celeriac_tasks.context import attachments, fitting
from celeriac_tasks.context.base import ContextError, Send, Situation, Summarize
from celeriac_tasks.context.draft import Draft, Setup
from celeriac_tasks.context.memory import Memory, Refusal
from celeriac_tasks.context.meter import Meter
from celeriac_tasks.context.outputs import READ_TOOL
from celeriac_tasks.context.sizing import Sizing
from celeriac_tasks.context.strategies import STRATEGIES

log = logging.getLogger(__name__)

_MAX_REFUSALS = 12


class ContextManager:
    """One agent's context rules for one model. It is shared by threads."""

    def __init__(
        self, agent: Agent, model: ModelConfig, instructions: str, tools: Sequence[ToolSchema]
    ) -> None:
        meter = Meter(agent.context)
        fixed = meter.size([Message("system", instructions)]) if instructions else 0
        for tool in tools:
            schema = {"name": tool.name, "description": tool.description, "parameters": tool.parameters}
            fixed += meter.text(json_text(schema))
        self._sizing = sizing = Sizing(agent.context, model, fixed)
        recall = any(tool.name == READ_TOOL for tool in tools)
        self._setup = Setup(agent, meter, sizing, has_tools=bool(tools), recall=recall)
        self._strategy = STRATEGIES[agent.context.strategy](self._setup)
        self.trigger: int = sizing.trigger
        self.window: int = sizing.window
        unknown = [model] if sizing.guessed else []
        summarizer = agent.context.summary.model
        if summarizer and agent.context.strategy == "summarize" and resolve_window(summarizer).guessed:
            unknown.append(summarizer)
        for each in unknown:
            log.warning(
                "Agent %r: the context window of model %r is unknown, so the fallback of %d tokens is "
                "assumed. Set the model's context_window.",
                agent.id,
                each.name,
                FALLBACK_WINDOW,
            )

    def with_instructions(self, more: str) -> "ContextManager":
        """These rules for a run that adds instructions of its own."""
        own = copy.copy(self)
        own._sizing = self._sizing.with_more_fixed(self._setup.meter.size([Message("system", more)]))
        own._setup = replace(self._setup, sizing=own._sizing)
        own._strategy = STRATEGIES[self._setup.agent.context.strategy](own._setup)
        return own

    def showing(self, shows: Callable[[Attachment], bool]) -> "ContextManager":
        """These rules for a model that gets only some attachments, and a note for each other."""
        own = copy.copy(self)
        own._setup = replace(self._setup, meter=self._setup.meter.showing(shows))
        own._strategy = STRATEGIES[self._setup.agent.context.strategy](own._setup)
        return own

    def prepare(self, situation: Situation) -> Send | Summarize:
        """What to do before the next model call. Raises `ContextError` if no request can be made."""
        draft = Draft(self._setup, situation)
        if draft.memory.plan and situation.parts is None:
            # The run that made the plan ended before its jobs did.
            draft.memory = replace(draft.memory, plan=None)
        refusal = self._refusal(draft)
        before = draft.total
        if threshold := self._setup.agent.compress_tool_results:
            fitting.compress_read_results(draft, threshold.min_chars)
        if (jobs := self._strategy.shape(draft)) or draft.waits:
            return Summarize(jobs or (), draft.memory, draft.events, draft.ahead)
        if situation.on_demand:
            context = draft.messages if draft.changed else None
            return Send(draft.messages, draft.estimate, draft.memory, context, draft.summary, draft.events)
        attachments.keep_within_request(draft)
        if draft.total > draft.budget.limit and self._setup.agent.context.strategy != "none":
            fitting.excerpt_newest(draft)
        # Learned sizes only steer compaction. Short of the window itself, the provider has the last word.
        if draft.total > self._sizing.limit and attachments.size_without(draft) > self._sizing.limit:
            raise self._too_long(draft.estimate, draft.trouble)
        if refusal and draft.total >= refusal.size:
            raise self._too_long(draft.estimate, f"{draft.trouble} The provider said: {refusal.reason}")
        if not draft.changed:
            return Send(draft.messages, draft.estimate, draft.memory, events=draft.events, ahead=draft.ahead)
        memory = draft.memory if refusal else self._sizing.relaxed(draft.memory, before - draft.total)
        return Send(
            draft.messages, draft.estimate, memory, draft.messages, draft.summary, draft.events, draft.ahead
        )

    def observe(self, memory: Memory, estimated_tokens: int, usage: Usage) -> Memory:
        """Learn from a request that was answered."""
        lesson = self._sizing.lesson(memory).after_reply(estimated_tokens, usage.input_tokens)
        if memory.refusal:
            memory = replace(memory, refusal=None)
        return self._sizing.remember(memory, lesson)

    def overflowed(
        self, memory: Memory, run_id: str, estimated_tokens: int, reason: str, *, halve: bool = False
    ) -> Memory:
        """Learn from a request that was refused as too long, so that the run's next one is smaller.

        Raises `ContextError` if the strategy shortens nothing, or too many in a row were refused.
        """
        earlier = memory.refusal
        count = earlier.count + 1 if earlier else 1
        if self._setup.agent.context.strategy == "none" or count > _MAX_REFUSALS:
            raise self._too_long(estimated_tokens, f"The provider said: {reason}")
        lesson, fixed = self._sizing.lesson(memory), self._sizing.fixed
        size = lesson.counted(estimated_tokens)
        share = 0.5 if halve or count > 1 else 0.75
        ceiling = fixed + int((size - fixed) * share)
        ceiling = min(ceiling, lesson.ceiling or ceiling)
        memory = self._sizing.remember(memory, lesson._replace(ceiling=max(ceiling, 1)))
        return replace(memory, refusal=Refusal(size, count, reason[:500], self._sizing.key, run_id))

    def acquitted(self, memory: Memory) -> Memory:
        """Forget a refusal that was not about size after all."""
        lesson = self._sizing.lesson(memory)._replace(ceiling=0)
        return replace(self._sizing.remember(memory, lesson), refusal=None)

    def confined(self, memory: Memory, window: int) -> Memory:
        """Keep the next requests within the window that the server says it runs with."""
        lesson = self._sizing.lesson(memory)
        if window >= self.window and not self._sizing.guessed:
            return memory
        ceiling = max(lesson.counted(window - window // 10), 1)
        return self._sizing.remember(memory, lesson._replace(ceiling=min(lesson.ceiling or ceiling, ceiling)))

    def lacked_room(self, usage: Usage) -> bool:
        """Whether compacting would make room for a reply that was cut off."""
        return self._setup.agent.context.strategy != "none" and self._sizing.is_filled_by(usage)

    def clip_summary(self, text: str) -> str:
        """A summarizer's reply, cut to `summary.max_tokens`."""
        return self._setup.meter.clip(text.strip(), self._setup.agent.context.summary.max_tokens)

    def _refusal(self, draft: Draft) -> Refusal | None:
        """The refusal that this request must get around. One from another run or model is forgotten."""
        refusal = draft.memory.refusal
        if refusal is None:
            return None
        ours = refusal.run in (None, draft.run_id) and refusal.model == self._sizing.key
        refusal = replace(refusal, run=draft.run_id) if ours else None
        draft.memory = replace(draft.memory, refusal=refusal)
        return refusal

    def _too_long(self, estimate: int, detail: str) -> ContextError:
        sizing = self._sizing
        advice = (
            "context.strategy is none, so nothing is compacted."
            if self._setup.agent.context.strategy == "none"
            else "Nothing more can be shortened."
        )
        advice = f"{advice} {detail.strip()}".rstrip()
        window = f"taken to be {sizing.window}" if sizing.guessed else sizing.window
        return ContextError(
            f"The request does not fit the context window: it takes about {estimate} tokens, {sizing.fixed} "
            f"of them for instructions and tool schemas. The window is {window} tokens, "
            f"with {sizing.reply} kept for the reply. {advice}"
        )
