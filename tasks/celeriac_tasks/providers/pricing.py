"""What a model call cost: from the model's `price`, the provider's own figure, or genai-prices' data."""

import re
import threading
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from celeriac._support.window_tables import PRICE_LISTS
from celeriac.config.models import ModelConfig
from celeriac.messages import Usage

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, ModelPrice

_MILLION = 1_000_000
# Models that cannot be self-hosted, so a gateway in front of one is billed at its maker's price.
_CLOSED_MODEL = re.compile(r"(\w+/)?(gpt-\d|chatgpt|o\d|claude|gemini|grok)", re.I)
_loading = threading.Lock()


def has_price(model: ModelConfig) -> bool:
    """Whether `cost_of` gives a figure for this model's calls."""
    if model.price or model.provider == "openrouter":
        return True
    return _listing(model.provider, model.name, model.base_url) is not None


def cost_of(model: ModelConfig, usage: Usage) -> float | None:
    """US dollars, or None if the model has no known price."""
    if model.price:
        return (usage.input_tokens * model.price.input + usage.output_tokens * model.price.output) / _MILLION
    if usage.cost is not None:
        return usage.cost
    listing = _listing(model.provider, model.name, model.base_url)
    return listing.cost(usage) if listing else None


class _Listing:
    def __init__(self, info: "ModelInfo") -> None:
        from genai_prices.types import TieredPrices

        self._info = info
        self._rates: list[float] | None = None
        prices = info.prices
        # The library's decimal arithmetic is slow for every turn, so flat prices are sampled once.
        if not isinstance(prices, list) and not any(
            isinstance(p, TieredPrices) for p in vars(prices).values()
        ):
            fee = _calculate(prices, 0, 0, 0, 0)
            samples = ([_MILLION * (place == kind) for place in range(4)] for kind in range(4))
            self._rates = [fee, *((_calculate(prices, *sample) - fee) / _MILLION for sample in samples)]

    def cost(self, usage: Usage) -> float:
        fresh = max(0, usage.input_tokens - usage.cached_tokens - usage.cache_write_tokens)
        counts = (fresh, usage.cached_tokens, usage.cache_write_tokens, usage.output_tokens)
        if self._rates:
            return sum(rate * count for rate, count in zip(self._rates, (1, *counts), strict=True))
        return _calculate(self._info.get_prices(datetime.now(UTC)), *counts)


def _calculate(prices: "ModelPrice", fresh: int, cached: int, written: int, output: int) -> float:
    import genai_prices

    usage = genai_prices.Usage(
        input_tokens=fresh + cached + written,
        cache_read_tokens=cached,
        cache_write_tokens=written,
        output_tokens=output,
    )
    return float(prices.calc_price(usage)["total_price"])


@cache
def _listing(provider: str, name: str, base_url: str | None) -> _Listing | None:
    closed = _CLOSED_MODEL.match(name)
    own_server = provider in ("openai", "openai-responses", "anthropic") and base_url is not None
    on_this_network = own_server and urlsplit(base_url or "").scheme == "http"
    if provider == "ollama" or (not closed and (on_this_network or ":" in provider)):
        return None  # Decided without loading the price data.

    with _loading:  # The first burst of turns would load the data once each.
        return _look_up(provider, name, base_url, closed=bool(closed), own_server=own_server)


@cache
def _look_up(
    provider: str, name: str, base_url: str | None, *, closed: bool, own_server: bool
) -> _Listing | None:
    from genai_prices.data_snapshot import get_snapshot

    searches: list[tuple[str, str | None, str | None]] = [(name, None, base_url)] if base_url else []
    if closed or not own_server:
        searches.append((name, PRICE_LISTS.get(provider, provider), None))
    if closed:
        searches.append((name.rpartition("/")[2], None, None))
    for reference, price_list, url in searches:
        with suppress(LookupError):
            return _Listing(get_snapshot().find_provider_model(reference, None, price_list, url)[1])
    return None
