import pytest

from celeriac.config.model_names import misspelt_provider, parse_model


@pytest.mark.parametrize(
    ("spec", "provider", "name"),
    [
        ("minimax:MiniMax-M2", "minimax", "MiniMax-M2"),
        ("together:Qwen/Qwen3-32B", "together", "Qwen/Qwen3-32B"),
        ("minimax:latest", "ollama", "minimax:latest"),
        ("cerebras:13b", "ollama", "cerebras:13b"),
        ("xai:Grok:grok-4", "xai:Grok", "grok-4"),
    ],
)
def test_hosted_services_name_can_also_be_a_model_or_a_module(spec, provider, name):
    model = parse_model(spec)
    assert (model.provider, model.name) == (provider, name)


def test_model_that_resembles_a_hosted_service_is_no_misspelling():
    assert misspelt_provider("minimax-m2:cloud") is None
    assert misspelt_provider("minimal:tuned") is None
