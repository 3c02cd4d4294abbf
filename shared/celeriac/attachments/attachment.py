"""An attachment as callers and adapters see it."""

import os
from dataclasses import dataclass, field

from celeriac.attachments.formats import SUPPORTED, media_type_of
from celeriac.attachments.limits import MAX_BYTES
from celeriac.errors import InputError


@dataclass(frozen=True, slots=True)
class Attachment:
    """An image or a PDF, for a prompt or a tool's result."""

    data: bytes = field(repr=False)
    """The file's bytes: a PNG, JPEG, GIF, WebP or PDF of up to 10 MiB."""
    media_type: str
    """Such as `image/png` or `application/pdf`."""
    name: str = ""
    """A file name, which some providers show to the model."""

    @staticmethod
    def from_path(path: str | os.PathLike[str]) -> "Attachment":
        """Read a file. Its bytes decide its type, whatever its name ends in.

        Args:
            path: A file on this machine. Workers get its bytes, so they need no access to it.

        Raises:
            InputError: The file cannot be read, is too large, or is neither an image nor a PDF.
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"The path of an attachment must be text or a Path, not {type(path).__name__}")
        if str(path).lower().startswith(("http://", "https://")):
            raise InputError("Celeriac fetches no URL. Download the file, and attach that")
        try:
            with open(os.path.expanduser(path), "rb") as file:
                data = file.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
        return Attachment(data, checked_type(data, str(path)), os.path.basename(path))


def checked_type(data: bytes, what: str) -> str:
    """The media type of bytes that can be attached, or `InputError`. `what` begins its message."""
    if not data:
        raise InputError(f"{what} is empty")
    if not (media_type := media_type_of(data)):
        raise InputError(f"{what} is not a {SUPPORTED} file")
    if len(data) > MAX_BYTES:
        raise InputError(f"{what} is larger than the limit of {MAX_BYTES:,} bytes for an attachment")
    return media_type
