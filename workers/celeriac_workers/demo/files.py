"""The demo's tools. They read one folder and nothing outside it."""

import email
from pathlib import Path

from celeriac import ToolError, tool

ROOT = Path(email.__file__).resolve().parent
PAGE_CHARS = 5_000


@tool(idempotent=True)
def list_files() -> list[str]:
    """List the source files in the folder."""
    return sorted(path.name for path in ROOT.glob("*.py"))


@tool(idempotent=True)
def read_file(path: str, offset: int = 0) -> str:
    """Read a page of a file.

    Args:
        path: The file, relative to the folder.
        offset: The character to start at.
    """
    if offset < 0:
        raise ToolError("offset must be 0 or more")
    try:
        target = (ROOT / path).resolve()  # Follows links and `..` before the check.
        if not target.is_relative_to(ROOT):
            raise ToolError(f"{path!r} is outside the folder")
        text = target.read_text(encoding="utf-8")
    except (OSError, ValueError):
        raise ToolError(f"{path!r} is not a text file in the folder") from None
    page = text[offset : offset + PAGE_CHARS]
    return f"[file {path}, characters {offset} to {offset + len(page)} of {len(text)}]\n{page}"
