"""Reads a word of source code or of a tool's output as a programmer would: as a file, or as names."""

import re
from collections.abc import Iterator

_EXTENSIONS = (
    "py|pyi|pyx|ipynb|[cm]?[jt]sx?|vue|svelte|go|mod|rs|java|kts?|scala|gradle|properties|[ch](?:pp|xx)?|cc|hh"
    "|inl|cu|cmake|cs|csproj|swift|rb|php|exs?|dart|lua|zig|sh|sql|proto|graphql|tf|html?|s?css|mdx?|rst|txt"
    "|jsonl?|ya?ml|toml|ini|cfg|conf|xml|lock|log|[ct]sv|pdf|docx?|xlsx?|pptx?|png|jpe?g|gif|svg|zip|gz|tar"
    "|jar|whl|so|dll|exe|patch|diff|bak|db|sqlite3?|parquet|pem"
)
_DOMAINS = "com|org|net|edu|gov|io|dev|app|ai|co|uk|de|fr|jp|cn|eu|ca|au|nl|ch|internal|local|example|test"
_RECEIVER = r"(?!(?:self|this|cls|console|[a-z])\.)"
_FILE = re.compile(rf"{_RECEIVER}[\w.+-]*\w\.(?:{_EXTENSIONS}|{_DOMAINS})")
_DOTFILE = re.compile(r"\.(?:env[\w.]*|git\w*|venv|\w+(?:rc|ignore|config)(?:\.\w+)?)")
_MODULE = re.compile(rf"{_RECEIVER}(?:[a-z][a-z0-9_]*\.){{2,}}[a-z][a-z0-9_]*")
_CHAIN = re.compile(r"[.:$@#]*[A-Za-z_][\w$]*(?:(?:\.+|::|:(?=[A-Za-z_]*[a-z]{3}\w*$)|[#$])[A-Za-z_][\w$]*)*")
_SEPARATOR = re.compile(r"[.:$@#]+")
_SYMBOL = re.compile(r"\w*[^\W_]_+[^\W_]\w*|_\w{3,}|\w*[a-z]\d*[A-Z]\w*|[A-Z]{2,}[a-z]{2}\w*|[A-Z]{3,}")
# What grep, compilers and test runners put after a file: a line, a column, a test or the line's text.
_LOCATED = re.compile(rf"(.*?[\w\])]\.(?:{_EXTENSIONS}))(?::+\d*(?::\d+)?:?|-\d+-|#L\d+(?:-L?\d+)?)(.*)")
_NUMBERED = re.compile(
    r"((?:[^:]*/[^:]*[A-Za-z])?):?(?<![^:])\d+(?::\d+)?:(?=[A-Za-z_/#@.]|$)(?![a-f\d]*:)(.*)"
)
_DIFF_SIDE = re.compile(r"[ab]/(?=.*\.\w+$)|\./(?=.*[./])")


def is_file(word: str) -> bool:
    """Whether `word` names a file or a host, with no folder."""
    return bool(_FILE.fullmatch(word) or _DOTFILE.fullmatch(word))


def is_symbol(word: str) -> bool:
    """Whether `word` is a name in snake case, camel case or capitals."""
    return len(word) >= 3 and bool(_SYMBOL.fullmatch(word))


def without_place(word: str) -> tuple[str, str] | None:
    """The file in `src/app.py:42:def`, and what follows the line number. None if `word` is not like that."""
    match = _LOCATED.fullmatch(word) or _NUMBERED.fullmatch(word)
    return (match[1], match[2]) if match else None


def bare_path(path: str) -> str:
    """`path` without the `./` of find, or the `a/` and `b/` of a diff."""
    side = _DIFF_SIDE.match(path)
    return path[side.end() :] if side else path


def is_chain(word: str) -> bool:
    """Whether `word` is one name, or several that are joined as in `a.b` and `a::b`."""
    return bool(_CHAIN.fullmatch(word))


def names_in(chain: str) -> Iterator[str]:
    """A module's dotted name whole; of any other chain, each name that is more than a plain word."""
    if _MODULE.fullmatch(chain):
        yield chain
        return
    names = list(filter(None, _SEPARATOR.split(chain)))
    for name in names:
        # `Builder` may open a sentence, but not in `Builder::new` or `http.Client`.
        if is_symbol(name) or (len(names) > 1 and len(name) > 3 and name[0].isupper()):
            yield name
