"""Bounds on attachments. docs/attachments.md lists them."""

MAX_BYTES = 10 * 2**20
MAX_NAME_CHARS = 256
MAX_PER_MESSAGE = 100
MAX_PER_REQUEST = 20
MAX_REQUEST_BYTES = 12 * 2**20
"""In base64 they take a third more, which leaves room for text in a request of 20 MB."""
MAX_RESULT_BYTES = 64 * 2**20
MAX_HISTORY_BYTES = 256 * 2**20
