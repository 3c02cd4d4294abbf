"""Every current model that an SDK or the price list names: where it goes, and how much it is sent."""

import logging
import re

import pytest

from celeriac import Agent, context_limit
from celeriac._support.window_tables import PRICE_LISTS, WINDOWS
from celeriac.config.model_names import parse_model
from celeriac.config.values import PROVIDERS
from celeriac.windows import resolve_window
from celeriac_tasks.context import ContextManager
from tests.providers.catalog import current_in_sdks, deprecated, listed

UNLISTED = ("ollama", "deepinfra", "dashscope")
NO_CHAT = re.compile("embed|tts|transcribe|ocr|image|live|realtime|sonic|banana|omni|robotics|voice")


def manager_of(model, **context):
    return ContextManager(Agent(id="a", model=model, context=context), model, "", ())


def current_in_list(provider):
    gone = deprecated()
    models = listed(PRICE_LISTS.get(provider, provider))
    return [model for model in models if not model.deprecated and model.id not in gone]


def test_every_current_name_in_an_sdk_goes_to_its_maker_and_has_a_window():
    names = current_in_sdks()
    assert len(names) > 40
    assert [name for maker, name in names if parse_model(name).provider != maker] == []
    assert [name for _, name in names if resolve_window(parse_model(name)).guessed] == []


@pytest.mark.parametrize("provider", [each for each in PROVIDERS if each not in UNLISTED])
def test_every_listed_name_routes_and_has_a_window_or_a_warning(provider, caplog):
    caplog.set_level(logging.WARNING)
    entries = current_in_list(provider)
    assert entries
    for entry in entries:
        caplog.clear()
        model = parse_model(f"{provider}:{entry.id}")
        manager = manager_of(model)
        assert (model.provider, model.name) == (provider, entry.id)
        assert resolve_window(model).guessed == ("context_window" in caplog.text), entry.id
        if entry.context_window and entry.is_match(entry.id.lower()):
            assert not resolve_window(model).guessed, entry.id
            assert manager.trigger <= WINDOWS.get(entry.id, entry.context_window), entry.id


def test_every_bedrock_id_routes_without_its_provider():
    names = [entry.id.replace("regional.", "us.") for entry in listed("aws")]
    names.append("arn:aws:bedrock:us-east-1:123456789012:application-inference-profile/a1b2c3")
    assert {parse_model(name).provider for name in names} == {"bedrock"}


@pytest.mark.parametrize(
    ("provider", "start"),
    [("gemini", r"gemini-[2-9]"), ("mistral", r".*-latest"), ("zai", "GLM-[45][.]"), ("xai", "grok-")],
)
def test_makers_current_chat_models_have_a_window(provider, start):
    names = [m.id for m in listed(PRICE_LISTS.get(provider, provider)) if not m.deprecated]
    chat = [name for name in names if re.match(start, name) and not NO_CHAT.search(name)]
    assert chat and [name for name in chat if context_limit(name, fallback=1) == 1] == []


def test_no_trigger_is_above_openais_input_caps():
    caps = {400_000: 272_000, 1_000_000: 922_000, 1_050_000: 922_000}
    names = [
        "gpt-5",
        "openrouter:openai/gpt-5-mini",
        *(n for maker, n in current_in_sdks() if maker == "openai"),
    ]
    for model in map(parse_model, names):
        cap = caps.get(manager_of(model).window, manager_of(model).window)
        assert manager_of(model).trigger < cap, model.name
        assert manager_of(model, trigger_tokens=2_000_000).trigger <= cap, model.name


@pytest.mark.parametrize(
    ("name", "tokens"),
    [
        ("gemini-3.1-pro-preview", 1_048_576),
        ("gemini-2.5-pro", 1_048_576),
        ("mistral-medium-latest", 262_144),
        ("mistral-large-2512", 262_144),
        ("groq:llama-3.3-70b-versatile", 131_072),
        ("accounts/fireworks/models/glm-5p3", 1_000_000),
        ("gpt-6.2-astra-law", 1_050_000),
    ],
)
def test_window_is_known_where_the_price_list_has_none(name, tokens):
    assert context_limit(name) == tokens
