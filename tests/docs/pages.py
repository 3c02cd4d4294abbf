"""Reads a page's fenced blocks as the files that it has a reader write, and the commands to run."""

import re
from dataclasses import dataclass

from tests.cli.shell import REPOSITORY

README = REPOSITORY / "README.md"
TUTORIAL = REPOSITORY / "docs/tutorial.md"
HOW_TO = sorted(REPOSITORY.glob("docs/how-to/**/*.md"))

FENCE = re.compile(r"^[ \t>]*(?:```|~~~)+(\w*)[^\n]*\n(.*?)^[ \t>]*(?:```|~~~)+$", re.MULTILINE | re.DOTALL)
# What differs from one run to the next. A page shows one value, and any other of that form will do.
_VARYING = {
    r"\.\.\.": r"(?s:.*?)",
    r"\b(?=[a-z]*\d)[a-z\d]{12}\b": r"[a-z\d]{12}",
    r"\b\d[\d.]* ?m?s\b": r"[\d.]+ ?m?s",
    r"\b\d[\d,]*(?= tokens| out\b| +\$)": r"[\d,]+",
    r"\$\d\.\d{4}": r"\$[\d.]+",
    r"(?<=127\.0\.0\.1:)\d+": r"\d+",
}


@dataclass(frozen=True)
class File:
    name: str
    text: str


@dataclass(frozen=True)
class Command:
    line: str
    shown: str = ""

    def check(self, output):
        """Fails unless `output` is what the page shows, if it shows any."""
        matches = not self.shown or re.fullmatch(_pattern(_squeeze(self.shown)), _squeeze(output))
        assert matches, f"$ {self.line}\nThe page shows:\n{self.shown}\nIt printed:\n{output}"


def read(text):
    """The page's files and commands, in order. A block that is neither is an error."""
    parts = []
    for block in FENCE.finditer(text):
        language, body = block.groups()
        if language == "sh":
            parts += [Command(_without_comment(line)) for line in body.splitlines() if line]
        elif language == "console" and body.startswith("$ "):
            entries = [entry.partition("\n") for entry in re.split(r"(?m)^\$ ", body)[1:]]
            parts += [Command(_without_comment(line), shown) for line, _, shown in entries]
        else:
            parts.append(File(_file_name(language, body, text[: block.start()]), body))
    return parts


def _file_name(language, body, before):
    """Code names its file in its first line. Data has no comments, so the paragraph above it does."""
    if language in ("python", "yaml"):
        named = re.match(r"# ([\w/]+\.\w+)\n", body)
    else:
        named = re.search(rf"`(\w+\.{language})`", before.rstrip().rpartition("\n\n")[2])
    if not named:
        raise ValueError(f"This block is neither a command nor a named file, so nothing runs it:\n{body}")
    return named[1]


def _without_comment(line):
    return re.sub(r"\s{2,}# .*", "", line)


def _squeeze(text):
    lines = (" ".join(line.split()) for line in text.removeprefix("\ufeff").splitlines())
    return "\n".join(filter(None, lines))


def _pattern(shown):
    forms = list(_VARYING.values())
    parts = re.finditer("|".join(f"({each})" for each in _VARYING) + "|(?s:.)", shown)
    return "".join(forms[part.lastindex - 1] if part.lastindex else re.escape(part[0]) for part in parts)
