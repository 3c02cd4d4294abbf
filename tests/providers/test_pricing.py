import genai_prices
import pytest

from celeriac.config.models import ModelConfig, Price
from celeriac.messages import Usage
from celeriac_tasks.providers.pricing import cost_of, has_price
from tests.providers.wire import MODELS, Response

LOCAL = "http://127.0.0.1:8000/v1"


@pytest.mark.parametrize("sent", [10_000, 900_000])
@pytest.mark.parametrize(
    ("provider", "name", "base_url", "price_list"),
    [
        ("openai", "gpt-4o-2024-08-06", None, "openai"),
        ("openai", "gpt-4o", LOCAL, "openai"),
        ("openai", "claude-sonnet-4-5", LOCAL, "anthropic"),
        ("openai", MODELS["groq"], "https://api.groq.com/openai/v1", "groq"),
        ("openai-responses", "gpt-5", None, "openai"),
        ("azure", "gpt-4o", LOCAL, "azure"),
        ("anthropic", MODELS["anthropic"], None, "anthropic"),
        ("gemini", "gemini-2.5-pro", None, "google"),
        ("bedrock", MODELS["bedrock"], None, "aws"),
        ("deepseek", "deepseek-chat", None, "deepseek"),
        ("mistral", MODELS["mistral"], None, "mistral"),
        ("xai", "grok-4.7", None, "x-ai"),
        ("together", "openai/gpt-oss-120b", None, "together"),
        ("fireworks", "accounts/fireworks/models/kimi-k3", None, "fireworks"),
        ("cerebras", "gpt-oss-120b", None, "cerebras"),
        ("moonshot", "kimi-k3", None, "moonshotai"),
        ("minimax", "MiniMax-M2.7", None, "minimax"),
        ("zai", "glm-5.3", None, "zai"),
    ],
)
def test_cost_is_the_listed_price_with_cached_tokens_and_tiers(provider, name, base_url, price_list, sent):
    model = ModelConfig(provider=provider, name=name, base_url=base_url)
    usage = genai_prices.Usage(
        input_tokens=sent, output_tokens=700, cache_read_tokens=5000, cache_write_tokens=2000
    )
    listed = genai_prices.calc_price(usage, name, provider_id=price_list).total_price
    assert has_price(model)
    assert cost_of(model, Usage(sent, 700, 5000, 2000, 300)) == pytest.approx(float(listed))


@pytest.mark.parametrize(
    ("provider", "name", "base_url"),
    [
        ("openai", "no-such-model", None),
        ("openai", "deepseek-chat", LOCAL),
        ("ollama", "llama3.2", None),
        ("deepinfra", "openai/gpt-oss-120b", None),
        ("dashscope", "deepseek-v4-pro", None),
        ("a:B", "m", None),
    ],
)
def test_unknown_or_self_hosted_model_has_no_cost(provider, name, base_url):
    model = ModelConfig(provider=provider, name=name, base_url=base_url)
    assert not has_price(model) and cost_of(model, Usage(10, 10)) is None


def test_own_price_wins_over_the_providers_figure_which_wins_over_the_list():
    usage = Usage(2_000_000, 1_000_000, cost=0.5)
    assert cost_of(ModelConfig(provider="openrouter", name="openai/gpt-4o"), usage) == 0.5
    assert cost_of(ModelConfig(provider="openai", name="gpt-4o", price=Price(input=1, output=5)), usage) == 7


@pytest.mark.parametrize(("price", "cost"), [(None, 0.25), ({"input": 1, "output": 1}, None)])
def test_openrouter_reports_its_charge_unless_the_model_has_its_own_price(wire, price, cost):
    body = {"choices": [{"message": {"content": "Hi"}}], "usage": {"prompt_tokens": 1, "cost": 0.25}}
    assert wire.ask("openrouter", Response(body), price=price).usage.cost == cost
