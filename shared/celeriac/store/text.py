"""Streamed text, as a worker writes it before its turn's commit. lua/lib/text.lua has the layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from celeriac._support.codec import dumps
from celeriac.store.scripts import Op, pairs, script


def units(text: str) -> bytes:
    """As UTF-16, in which a character that arrived as two halves is as long as when JSON has joined them."""
    return text.encode("utf-16-le", "surrogatepass")


def between(whole: bytes, start: int, end: int | None = None) -> str:
    """The text from one position in `units` to another."""
    return whole[2 * start : None if end is None else 2 * end].decode("utf-16-le", "surrogatepass")


@dataclass(slots=True, eq=False)
class Outlet:
    """Where one attempt's pieces go, and how far they have got."""

    session: str
    """Escaped."""
    run_id: str
    step_id: str
    token: str
    hooks: bool
    """Whether the run's agent has hooks."""
    anchor: str | None = None
    """The first part of the last piece's id."""
    written: int = 0
    lost: bool = False
    """Whether the step is no longer this attempt's."""
    muted: bool = False
    """Whether the store wants no text before the commit."""


def are_followed(namespace: str, outlets: Sequence[Outlet]) -> Op[list[bool]]:
    """For each, whether its run's text is wanted at once."""
    marks = yield (b"MGET", *(f"{namespace}:{{{each.session}}}:followed:{each.run_id}" for each in outlets))
    return [mark is not None for mark in marks]


def write(namespace: str, pieces: Sequence[tuple[Outlet, str]]) -> Op[None]:
    """Add each text to its outlet, and bring those up to date. After an error, the same texts must come next."""
    ends = [outlet.written + len(units(text)) // 2 for outlet, text in pieces]
    # By position, since the script reads thousands a second.
    rows: list[Any] = [
        (o.session, o.run_id, o.step_id, o.token, o.hooks, o.anchor or False, o.written, end, dumps(text))
        for (o, text), end in zip(pieces, ends, strict=True)
    ]
    reply = pairs((yield from script("worker/write_text", namespace, pieces=rows)))
    outlets = {outlet.token: outlet for outlet, _ in pieces}
    for (outlet, _), end in zip(pieces, ends, strict=True):
        outlet.written = end
    for token, anchor in reply["anchors"]:
        outlets[token.decode()].anchor = anchor.decode()
    for token in reply["lost"]:
        outlets[token.decode()].lost = True
    for token in reply["muted"]:
        outlets[token.decode()].muted = True
