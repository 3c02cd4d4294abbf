import pytest

from benchmarks.estimates import samples
from celeriac import EstimatingCounter, count_approx_tokens
from tests.context.driver import Session

SAMPLES = samples()
# By o200k_base and cl100k_base, from `python -m benchmarks.estimates`.
REAL = {
    "prose": (163, 163),
    "JSON": (919, 919),
    "logs": (1433, 1433),
    "numbers": (815, 815),
    "hex": (1142, 1137),
    "base64": (1376, 1447),
    "Russian": (181, 298),
    "Greek": (235, 568),
    "Arabic": (163, 343),
    "Hindi": (173, 505),
    "Chinese": (162, 261),
}


@pytest.mark.parametrize("kind", REAL)
def test_the_estimate_is_near_what_real_tokenizers_count(kind):
    assert 0.8 * min(REAL[kind]) <= EstimatingCounter().count_string(SAMPLES[kind]) <= 1.25 * max(REAL[kind])


def test_a_given_chars_per_token_counts_by_length_alone():
    text = SAMPLES["hex"]
    assert EstimatingCounter(4).count_string(text) == count_approx_tokens(text) == len(text) // 4
    sizes = []
    for settings in ({"chars_per_token": 4}, {}):
        session = Session(**settings)
        session.ask(text)
        sizes.append(session.request().estimated_tokens - session.fixed - 4)
    assert sizes == [len(text) // 4, EstimatingCounter().count_string(text)]
