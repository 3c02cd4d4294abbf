"""Splits a docstring into notes on parameters and a description, which is all the rest.

The parser drops what it does not know, so it is given only the sections on parameters.
"""

import re
from collections.abc import Collection

import docstring_parser
from docstring_parser import DocstringStyle

_PARAMETERS = "Args|Arguments|Parameters|Params|Keyword Args|Keyword Arguments|Other Parameters"
_RAISES = "Raises|Exceptions"
# Indented lines, and the blank ones between them.
_INDENTED = r"(?:\n+[ \t]+\S.*)*"
# In NumPy's style an entry is not indented. What tells it from prose is its form: `a, b : int`.
_ENTRY = r"\n+[*\w.]+(?:, *[*\w]+)*(?: +:.*|:.+(?=\n[ \t]+\S))?$(?!\n-{3})"
_SECTION = re.compile(
    rf"""^(?P<google>(?:{_PARAMETERS}|{_RAISES}):$)(?P<entries>{_INDENTED})
    |^(?P<numpy>(?:{_PARAMETERS}|{_RAISES})\n-{{3,}}$)(?P<items>(?:{_ENTRY}{_INDENTED})*)
    |^(?P<field>[:@](?:param|parameter|arg|argument|keyword|type|rtype|raises?)\b).*{_INDENTED}
    """.replace("\n    ", ""),
    re.MULTILINE,
)


def read_docstring(text: str, parameters: Collection[str]) -> tuple[str, dict[str, str]]:
    """The description, and a note for each of `parameters` that is documented."""
    notes: dict[str, str] = {}

    def take(section: re.Match[str]) -> str:
        if re.match(rf"{_RAISES}|[:@](r?type|raise)", section[0]):
            return ""  # A model sees the error when there is one, and the types in the schema.
        found = _notes_in(section)
        notes.update({name: note for name, note in found if name in parameters})
        others = "\n".join(f"{name}: {note}" for name, note in found if name not in parameters)
        return others if found else section[0]

    description = _SECTION.sub(take, re.sub(r"(?m)[ \t]+$", "", text))
    if not notes:
        return text, {}
    description = re.sub(r"(?m)^[:@]returns?:", "Returns:", description)
    return re.sub(r"\n{3,}", "\n\n", description).strip(), notes


def _notes_in(section: re.Match[str]) -> list[tuple[str, str]]:
    if section["google"]:
        text, style = f"Args:{section['entries']}", DocstringStyle.GOOGLE
    elif section["numpy"]:
        text, style = f"Parameters\n----------{section['items']}", DocstringStyle.NUMPYDOC
    else:
        text, style = section[0], DocstringStyle.EPYDOC if section[0][0] == "@" else DocstringStyle.REST
    try:
        parsed = docstring_parser.parse(f"Summary.\n\n{text}", style)
    except Exception:  # Free-form text can trip any of its parsers, and is still a good description.
        return []
    return [
        (name.strip(), item.description)
        for item in parsed.params
        if item.description
        for name in item.arg_name.split(",")
    ]
