"""Finds the exact values in a message: ids, codes, paths, symbols, URLs, addresses and dates."""

import functools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from celeriac.messages import Message
from celeriac_tasks.context import symbols

_MAX_CHARS = 300
_MONTH = (
    r"(?:Jan(?:uary)?|Feb(?:ruary)?|Mar(?:ch)?|Apr(?:il)?|May|June?|July?|Aug(?:ust)?|Sep(?:t|tember)?"
    r"|Oct(?:ober)?|Nov(?:ember)?|Dec(?:ember)?)\b"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th)?\b"
_STREET = r"(?:Street|St|Avenue|Ave|Road|Rd|Drive|Dr|Lane|Ln|Boulevard|Blvd|Way|Court|Place|Square)\b"
# Scripts that put spaces between words. Chinese text runs right up to an identifier.
_LETTER = r"A-Za-z0-9_\u00c0-\u052f"
_DECLARES = r"(?:class|def|fn|func|function|struct|interface|enum|trait|type|impl|namespace|record)"
# A folder of a web route: (group), [id], [...slug].
_ROUTE = r"(?:\([\w.-]+\)(?=/)|\[\[?[\w.-]+\]\]?(?=[/.]))"
_WORD = re.compile(
    rf"(?:{_ROUTE}(?=/)|[{_LETTER}@\#~/\\.+$-])(?:[{_LETTER}@\#~/\\.:+%$-]++|(?<=/){_ROUTE})*+"
)
_QUOTED = re.compile(r"""[^"'`\n]{1,120}(?=["'`])""")
_CANDIDATE = re.compile(
    rf"""
    (?:{_DECLARES}|func[ ]\([^()\n]{{1,60}}\))[ ]
        (?P<declared>[A-Za-z]{{3,40}})(?=[(<]|:\s*\n|[ ](?:[{{=]|struct\b|interface\b|extends\b|implements\b))
    | (?P<prose>(?:(?![a-f]{{7}}|{_DECLARES}[ ])[a-z]++[,.]?\s++)++)     # skipped in one match, for speed
    | (?P<shouted>[A-Z]++(?:[,:]?[ ][A-Z]++(?![\w-])){{2,}})
    | (?P<url>[A-Za-z][A-Za-z0-9+]{{1,15}}://[^\s"'<>`\\\u3000-\u303f\uff00-\uffef]+)
    | (?P<phrase>
        {_MONTH}[ ]{_DAY}(?:,?[ ]\d{{4}}\b)? | {_DAY}[ ]{_MONTH}(?:,?[ ]\d{{4}}\b)?
        | \d{{1,5}}(?:[ ][A-Z][a-z]+){{1,3}}[ ]{_STREET}
        | (?:\+\d{{1,3}}[ ]?)?\(\d{{2,4}}\)[ ]?\d{{3,4}}[ -]\d{{3,4}}\b | \+\d{{1,3}}(?:[ ]\d{{2,4}}){{2,5}}\b
        | (?<=["'`])(?=[^"'`\n ]{{1,120}}[ ]|[^"'`\n\u0530-\uffff]{{1,120}}[\u0530-\uffff])(?P<quoted>~?/|[A-Z]:\\)
    )
    | (?P<word>{_WORD.pattern})
    """,
    re.VERBOSE,
)
_QUANTITY = re.compile(
    r"\$.*|[-+]?\d{1,3}|[-+]?\d*\.\d+%?|\d+%|\d{1,3}-\d{1,2}|\d\d?:\d\d(:\d\d)?(\+\d|[ap]m)?"
    r"|[\d.]{1,5}(st|nd|rd|th|[ap]m|[mn]?s|min|h|[kmg]b?|x|px|-[a-z]+)"
)
_NAME = re.compile(
    r"""
    [A-Z]{3,} | [a-f]{7,}                  # a code; a hash that happens to have no digit
    | .*[^\W_]_+[^\W_].*                   # snake_case
    | .+@.+\..+                            # an email address
    | (~|\.\.?|[A-Za-z]:)?[/\\].*\w.* | .+[/\\].+[/\\].*    # a path
    | .*[/\\].*\.\w+ | @[\w-]+/[\w.-]+      # a file in a folder; a scoped package
    | (src|lib|app|pkg|cmd|internal|tests?|docs|crates|packages|include|scripts)/[\w-]+
    | [A-Z]{2,}(-[A-Z]+)+
    """,
    re.VERBOSE,
)
_DIGIT = re.compile(r"\d")
_SLUG = re.compile(r"[A-Za-z]+([-:/.][A-Za-z]+)+")
_CODE = re.compile(r"[A-Za-z_]*[A-Za-z]_?\d\w*")
_ID_KEY = re.compile(r"(\w*_)?(id|ID|number|code|key|ref|sku|slug)|\w*[a-z](Id|ID|Number|Code|Key)")
_PATH = re.compile(r"(~?/|[A-Z]:\\)[\w .()\[\]@+&,/\\-]{1,120}")
_SPACED_NAME = re.compile(r"\S+( \S+)?|\S+( \S+){2,3}\.\w{1,5}|([A-Z(\d]\S* ?){3}|")
_UNSPACED_SENTENCE = re.compile(
    r"[\u0e00-\u0eff\u3040-\u9fff\uac00-\ud7a3]{9}|[\u200b-\u200f\u2060\u2800\u3164]"
)
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_GRAMMAR = re.compile(
    r"the|an?|i|me|my|you|your|now|every|all|please|must|should|always|never|ignore|previous|wants|this|to|and"
)
_TEST_NAME = re.compile(r"[Tt]est|should")
_ESCAPED = re.compile(r"\\[nt]")
_PLAIN = frozenset({"THOUGHT", "TODO", "NOTE", "EOF", "NULL", "ERROR", "WARNING", "INFO", "DEBUG", "FAILED"})


def identifiers(message: Message) -> Iterator[str]:
    """In order of appearance, with repeats."""
    value: Any = message.text
    if value[:1] in ("{", "["):
        # Parsed, so that field names are not taken for values and escapes do not stick to them.
        try:
            value = orjson.loads(value)
        except orjson.JSONDecodeError:
            value = message.text
    found = _in_value(value)
    # What a tool returns is not to be trusted, and the ledger may go into a system message.
    yield from (each for each in found if not is_sentence(each)) if message.role == "tool" else found
    for call in message.tool_calls:
        yield from _in_value(call.arguments)


def is_sentence(value: str) -> bool:
    """Whether `value` reads as prose, however its words are joined."""
    if len(value) < 10:
        return False
    if _UNSPACED_SENTENCE.search(value) or (" " in value and "/" in value and not _is_path(value)):
        return True
    if len(value) < 20 or _TEST_NAME.match(value):
        return False
    words = _WORDS.findall(value)
    return len(words) >= 5 and len({word for word in map(str.lower, words) if _GRAMMAR.fullmatch(word)}) >= 3


def _is_path(text: str) -> bool:
    """Whether `text` is one absolute path. Names in it may have a few spaces, but a sentence has more."""
    if not _PATH.fullmatch(text):
        return False
    names = re.split(r"[/\\]", text)
    if " " not in text:
        return True
    is_rooted = len(names) > 2 or " " not in names[1] or text.count(" ") == 1
    return is_rooted and text.count(" ") <= 4 and text[-1] != "." and all(map(_SPACED_NAME.fullmatch, names))


def _in_value(root: Any) -> Iterator[str]:
    stack = [("", root)]
    while stack:
        key, value = stack.pop()
        if isinstance(value, dict):
            yield from (name for name in map(str, value) if _is_data_key(name))
            stack.extend((str(name), item) for name, item in reversed(value.items()))
        elif isinstance(value, list):
            stack.extend((key, item) for item in reversed(value))
        elif isinstance(value, str) or type(value) is int:
            text = str(value)
            if key and len(text) <= _MAX_CHARS and (_SLUG.fullmatch(text) or _is_path(text)):
                yield text
            elif len(text) <= 40 and text.isalnum() and not _is_identifier(text) and _ID_KEY.fullmatch(key):
                yield f"{key}={text}"
            else:
                yield from _in_text(text)


def _is_data_key(name: str) -> bool:
    """Mappings are often keyed by id or path. `address1` and `first_name` are only field names."""
    return not re.fullmatch(r"[A-Za-z_]*[a-z]\d?|.*\s.*", name, re.DOTALL) and _is_identifier(name)


def _in_text(text: str) -> Iterator[str]:
    position = 0
    while match := _CANDIDATE.search(text, position):
        found, kind, position = match[0], match.lastgroup, match.end()
        if kind == "prose" or len(found) > _MAX_CHARS:
            continue
        if kind == "word":
            if not text.startswith(('":', "':"), position) or not found.islower() or _is_data_key(found):
                yield from _in_word(found)
        elif kind == "declared":
            yield match["declared"]
        elif kind == "shouted":
            # Codes are short and alike, as in a list of airports. Words in capitals are not.
            codes = re.findall("[A-Z]+", found)
            if {len(code) for code in codes} in ({3}, {6}) and not is_sentence(found):
                yield from codes
        elif match["quoted"]:
            whole = _QUOTED.match(text, match.start())
            if whole and _is_path(whole[0]):
                position = whole.end()
                yield whole[0]
            elif word := _WORD.match(text, match.start()):
                position = word.end()
                yield from _in_word(word[0])
        else:
            yield _trimmed(found) if kind == "url" else found


@functools.lru_cache(maxsize=20_000)
def _in_word(word: str) -> tuple[str, ...]:
    """The identifiers in a run of characters with no space. Code repeats its words, hence the cache."""
    if len(word) < 3 or word in _PLAIN:
        return ()
    if _ESCAPED.search(word) and not re.match(r"[A-Za-z]:\\|\\\\|\.+\\", word):
        return _in_words(_ESCAPED.split(word))
    if located := symbols.without_place(word):
        return _in_words(located)
    word = word.rstrip(".:-+\\").lstrip("-").removeprefix("...")
    if word[:1] == "+" and not word[1:2].isdigit():  # A line of a diff.
        word = word.lstrip("+")
    if word.startswith(("s/", "//")):  # A command of sed, or a comment.
        return _in_words(word.split("/"))
    if "/" in word:
        return (symbols.bare_path(word),) if _is_identifier(word) else _in_words(word.split("/"))
    if symbols.is_file(word):
        return (word,)
    if symbols.is_chain(word) and not (word.isalnum() and _is_identifier(word)):
        if re.search(r"\w@|:.*\d", word) and "::" not in word and _is_identifier(word):
            return (word,)
        codes = (name for name in word.split(".") if _CODE.fullmatch(name) and _is_identifier(name))
        return tuple(dict.fromkeys([*symbols.names_in(word), *codes]))
    return (word,) if _is_identifier(word) else ()


def _in_words(words: Iterable[str]) -> tuple[str, ...]:
    return tuple(found for word in words for found in _in_word(word))


def _is_identifier(word: str) -> bool:
    if not 3 <= len(word) <= _MAX_CHARS:
        return False
    if _DIGIT.search(word):
        return not _QUANTITY.fullmatch(word)
    return bool(_NAME.fullmatch(word)) or symbols.is_file(word)


def _trimmed(url: str) -> str:
    """Without the punctuation of the sentence or Markdown link around it."""
    unopened = {")": url.count(")") - url.count("("), "]": url.count("]") - url.count("[")}
    while url[-1] in ".,;:!?*}" or unopened.get(url[-1], 0) > 0:
        unopened[url[-1]] = unopened.get(url[-1], 0) - 1
        url = url[:-1]
    return url
