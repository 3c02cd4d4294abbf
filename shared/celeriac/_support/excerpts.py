"""Shortens text to its head and tail."""


def split_room(room: int) -> tuple[int, int]:
    """How many of `room` characters go to the head, and how many to the tail."""
    head = (room * 7 + 9) // 10
    return head, room - head


def head_and_tail(text: str, limit: int, marker: str) -> str:
    """`text` if it fits `limit` characters; else its head (70%), `marker` and its tail, within it."""
    if len(text) <= limit:
        return text
    if limit <= len(marker):
        marker = "…" if limit > 0 else ""
    head, tail = split_room(max(limit - len(marker), 0))
    return text[:head] + marker + text[len(text) - tail :]
