"""Ranks texts against a query by BM25, in one pass and with no index."""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

_MAX_TERMS = 128
_SATURATION = 1.2
_LENGTH_WEIGHT = 0.75
_LONGEST_STEMMED = 40
_IDEOGRAPHS = "\u3400-\u9fff\uf900-\ufaff\U00020000-\U000323af"
# Thai, Lao, Burmese, Khmer, kana and Hangul: words are not spaced, or carry their particles.
_UNSPACED = f"\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3041-\u30fa\u30fc\uac00-\ud7a3{_IDEOGRAPHS}"
# Accents and the vowel signs of Indic scripts are not letters to `re`.
_LETTER = rf"(?:[^\W_{_UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0966-\u0dff])"
_WORD = re.compile(f"{_LETTER}+")
_ASCII_WORD = re.compile("[a-z0-9]+")
_RUN = re.compile(f"[{_UNSPACED}]+")
_IDEOGRAPH = re.compile(f"[{_IDEOGRAPHS}]")
_ACCENT = re.compile("[\u0300-\u036f]")


@dataclass(frozen=True, slots=True)
class _Hit:
    key: int
    length: int
    terms: dict[str, int]
    """How often the text holds each of the query's terms."""
    whole: bool
    """Whether it holds the query as written."""


class Ranking:
    """One search. `add` every text, newest first, and then ask for the `best`."""

    def __init__(self, query: str) -> None:
        # Imported here, as it loads the stemmers of three dozen languages.
        import snowballstemmer

        self._stem = snowballstemmer.stemmer("porter").stemWord
        words = _WORD.findall(query)[:_MAX_TERMS]
        self._stems = {self._stemmed(_folded(word)) for word in words}
        # Stemming is slow, so it is kept for words that begin as one of the query's stems or words does.
        self._starts = tuple(stem[: max(len(stem) - 1, 1)] for stem in self._stems)
        self._starts += tuple(map(_folded, words))
        self._terms: dict[str, str | None] = {}
        self._grams = _grams(query)[:_MAX_TERMS]
        self._fragment = re.compile(re.escape(query), re.IGNORECASE)
        self._phrase = self._fragment
        if words == [query] and query.isalpha():  # "cat" is not what "location" says.
            self._phrase = re.compile(f"(?<!{_LETTER}){query}(?!{_LETTER})", re.IGNORECASE)
        self._hits: list[_Hit] = []
        self._holders: Counter[str] = Counter()
        self._texts = self._length = 0

    def add(self, key: int, text: str) -> None:
        """Count `text`, which `best` will know as `key`. The text itself is not kept."""
        plain = text.isascii()
        words = _ASCII_WORD.findall(text.lower()) if plain else _WORD.findall(text)
        length = len(words)
        terms: Counter[str] = Counter()
        for word, count in Counter(words).items():
            if term := self._term(word):
                terms[term] += count
        if not plain:
            length += sum(map(len, _RUN.findall(text)))
            terms.update({gram: text.count(gram) for gram in self._grams if gram in text})
        self._texts += 1
        self._length += length
        self._holders.update(terms.keys())
        fragment = self._fragment.search(text)
        if terms or fragment:
            self._hits.append(_Hit(key, length, terms, bool(fragment and self._phrase.search(text))))

    def best(self, count: int) -> list[int]:
        """The keys of the texts that hold the query as written, newest first; then the others by score."""
        keys = [hit.key for hit in self._hits if hit.whole][:count]
        if len(keys) < count:
            rest = sorted((hit for hit in self._hits if not hit.whole), key=self._score, reverse=True)
            keys += [hit.key for hit in rest[: count - len(keys)]]
        return keys

    def span(self, text: str) -> tuple[int, int]:
        """Where `text` holds the query, or else the rarest of its terms."""
        if match := self._phrase.search(text):
            return match.span()
        spans = {gram: (at, at + len(gram)) for gram in self._grams if (at := text.find(gram)) >= 0}
        for match in _WORD.finditer(text):
            if term := self._term(match[0]):
                spans.setdefault(term, match.span())
        if spans:
            return spans[min(spans, key=lambda term: (self._holders[term], -len(term)))]
        match = self._fragment.search(text)
        return match.span() if match else (0, 0)

    def _term(self, word: str) -> str | None:
        """The query's stem that `word` is a form of, if any."""
        if word not in self._terms:
            folded = _folded(word)
            stem = self._stemmed(folded) if folded.startswith(self._starts) else None
            self._terms[word] = stem if stem in self._stems else None
        return self._terms[word]

    def _stemmed(self, word: str) -> str:
        return str(self._stem(word)) if 2 < len(word) <= _LONGEST_STEMMED and word.isalpha() else word

    def _score(self, hit: _Hit) -> float:
        relative = hit.length * self._texts / max(self._length, 1)
        damping = _SATURATION * (1 - _LENGTH_WEIGHT + _LENGTH_WEIGHT * relative)
        return sum(self._rarity(term) * count / (count + damping) for term, count in hit.terms.items())

    def _rarity(self, term: str) -> float:
        holders = self._holders[term]
        odds = (self._texts - holders + 0.5) / (holders + 0.5)
        # A term in half of the texts still counts for a little, or a short session would have no order.
        return max(math.log(odds), odds / 100)


def _folded(word: str) -> str:
    """Without case or accents."""
    return word.lower() if word.isascii() else _ACCENT.sub("", unicodedata.normalize("NFKD", word.casefold()))


def _grams(query: str) -> list[str]:
    """The terms of unspaced text: each pair of characters, and each ideograph, which may be a word alone."""
    grams: list[str] = []
    for run in _RUN.findall(query):
        grams += [run[at : at + 2] for at in range(max(len(run) - 1, 1))]
        if len(run) > 2:
            grams += _IDEOGRAPH.findall(run)
    return list(dict.fromkeys(grams))
