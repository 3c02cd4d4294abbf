"""A counter or compress function that an agent defined in code holds as an object."""

from functools import partial

import pytest

from celeriac import Agent, ConfigError, Message
from celeriac_tasks.context import ContextManager
from celeriac_tasks.context.base import ContextError, Situation
from celeriac_tasks.context.memory import Memory

CHAT = [
    Message("user", "one two three", run_id="earlier", seq=0),
    Message("assistant", "four five", seq=1),
    Message("user", "six", run_id="run", seq=2),
]


class Words:
    def count_string(self, text):
        return len(text.split())

    def count_tokens(self, messages):
        return sum(self.count_string(message.text) for message in messages)


class CachingWords(Words):
    """It is false while its cache is empty."""

    def __len__(self):
        return 0


class Broken(Words):
    def __repr__(self):
        return "Broken(key='hunter2')"

    def count_tokens(self, messages):
        raise OSError("no vocabulary")


def last(messages, estimated_tokens, count=1):
    return messages[-count:]


class Last:
    async def __call__(self, messages, estimated_tokens):
        return messages[-1:]

    def choose(self, messages, estimated_tokens):
        return messages[-1:]


def prepare(**context):
    agent = Agent(id="a", model="openai:gpt-4o", context=context)
    manager = ContextManager(agent, agent.model, "", [])
    return manager.prepare(Situation("run", CHAT, Memory(), lambda seqs: [CHAT[seq] for seq in seqs]))


@pytest.mark.parametrize("counter", [Words(), Words, partial(Words), CachingWords()])
def test_a_counter_may_be_an_instance_a_class_or_a_factory(counter):
    assert prepare(token_counter=counter).estimated_tokens == 6


def test_a_faulty_counter_is_named_without_its_repr():
    with pytest.raises(ContextError, match=r"test_objects:Broken.*no vocabulary") as raised:
        prepare(token_counter=Broken())
    assert "hunter2" not in str(raised.value)


def test_an_object_that_cannot_count_is_refused():
    with pytest.raises(ConfigError, match=r"test_objects:Last.*count_string"):
        prepare(token_counter=Last)


@pytest.mark.parametrize(
    "compress", [last, partial(last, count=1), Last(), Last().choose, lambda messages, _: messages[-1:]]
)
def test_any_callable_may_compress(compress):
    assert prepare(strategy="custom", compress=compress).messages == CHAT[-1:]


def test_a_faulty_compress_function_is_named():
    with pytest.raises(ContextError, match="test_objects:last raised TypeError"):
        prepare(strategy="custom", compress=partial(last, count="many"))
