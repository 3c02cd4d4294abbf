"""Checks attachments, and describes them so that a message can refer to bytes that are kept apart."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from celeriac.attachments import limits
from celeriac.attachments.attachment import Attachment, checked_type
from celeriac.attachments.formats import estimate_tokens, standard_type
from celeriac.errors import InputError


@dataclass(frozen=True, slots=True)
class StoredAttachment(Attachment):
    """An attachment with all that a turn needs to know of it. Read from a message, its `data` is empty."""

    digest: str = ""
    """The SHA-256 of its bytes, under which its session keeps them."""
    size: int = 0
    """Bytes."""
    tokens: int = 0


def described(attachment: Attachment) -> StoredAttachment:
    """The attachment with its digest and sizes."""
    if isinstance(attachment, StoredAttachment):
        return attachment
    data, media_type = attachment.data, attachment.media_type
    digest, tokens = hashlib.sha256(data).hexdigest(), estimate_tokens(data, media_type)
    return StoredAttachment(data, media_type, attachment.name, digest, len(data), tokens)


def contents(attachments: Iterable[Attachment]) -> dict[str, bytes]:
    """The bytes to store, by digest. An attachment that was read from its session has none."""
    return {described(each).digest: each.data for each in attachments if each.data}


def checked(attachment: Attachment, what: str, *, relabel: bool = False) -> StoredAttachment:
    """The attachment as it will be stored, or `InputError`, whose message `what` begins.

    With `relabel`, a type that the bytes contradict is corrected instead of refused.
    """
    if isinstance(attachment, StoredAttachment) and not attachment.data:
        return attachment
    if not isinstance(attachment, Attachment):
        raise InputError(
            f"{what} must be an Attachment, not {type(attachment).__name__}. "
            "Attachment.from_path(path) makes one from a file"
        )
    data, written, name = attachment.data, attachment.media_type, attachment.name
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"{what} must have bytes as its data, not {type(data).__name__}")
    if not isinstance(name, str) or len(name) > limits.MAX_NAME_CHARS:
        raise InputError(f"{what} must have a string of up to {limits.MAX_NAME_CHARS} characters as its name")
    data = bytes(data)
    what = f"{what} ({name!r})" if name else what
    media_type = checked_type(data, what)
    if not relabel and standard_type(str(written)) != media_type:
        raise InputError(f"{what} has the media type {written!r:.80}, but its bytes are {media_type}")
    return described(Attachment(data, media_type, name))


def checked_for_prompt(attachments: Sequence[Attachment]) -> tuple[StoredAttachment, ...]:
    """A prompt's attachments, which must fit one request together, or `InputError`."""
    if isinstance(attachments, str | bytes) or not isinstance(attachments, Sequence):
        raise InputError(f"attachments must be a list of Attachment, not {type(attachments).__name__}")
    found = _checked_together(attachments, "prompt", limits.MAX_PER_REQUEST, limits.MAX_REQUEST_BYTES)
    if not all(each.data for each in found):
        raise InputError("An attachment has no data. Session.transcript() gives attachments with theirs")
    return found


def checked_for_result(attachments: Sequence[Attachment]) -> tuple[StoredAttachment, ...]:
    """The attachments that a caller gives as a tool's result, or `InputError`."""
    return _checked_together(attachments, "result", limits.MAX_PER_MESSAGE, limits.MAX_RESULT_BYTES)


def _checked_together(
    attachments: Sequence[Attachment], owner: str, most: int, most_bytes: int
) -> tuple[StoredAttachment, ...]:
    if len(attachments) > most:
        raise InputError(f"The {owner} has {len(attachments):,} attachments; the limit is {most}")
    found = tuple(checked(each, f"Attachment {number}") for number, each in enumerate(attachments, 1))
    if (size := sum(each.size for each in found)) > most_bytes:
        raise InputError(f"The {owner}'s attachments take {size:,} bytes; the limit is {most_bytes:,}")
    return found


def sift(attachments: Sequence[Attachment]) -> tuple[tuple[StoredAttachment, ...], list[str]]:
    """Those of a tool's attachments that can be stored, and a note on the others.

    The tool has done its work by now, so a bad attachment does not void the rest of its result.
    """
    kept: list[StoredAttachment] = []
    notes = []
    room = limits.MAX_RESULT_BYTES
    for number, attachment in enumerate(attachments, 1):
        if number > limits.MAX_PER_MESSAGE or room < 0:
            break
        try:
            stored = checked(attachment, f"Attachment {number}", relabel=True)
        except InputError as error:
            notes.append(f"[{error}, so it was left out]")
            continue
        room -= stored.size
        if room >= 0:
            kept.append(stored)
    if surplus := len(attachments) - len(kept) - len(notes):
        limit = f"{limits.MAX_PER_MESSAGE} attachments and {limits.MAX_RESULT_BYTES:,} bytes"
        notes.append(f"[The last {surplus:,} attachments were left out: a result's limit is {limit}]")
    return tuple(kept), notes


def label(attachment: Attachment) -> str:
    """How a note names the attachment."""
    name = " ".join(attachment.name.split())[:60]
    return f"{name} ({attachment.media_type})" if name else attachment.media_type
