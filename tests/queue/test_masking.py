"""The forms in which an error can quote a secret of `deps`."""

import json
from urllib.parse import quote, urlencode

import pytest
from pydantic import TypeAdapter

from celeriac._support.redaction import keeping_secret, redact

PASSWORD = 'correct/horse "bättery" staple'
TOKEN = "".join(f"key{number:03}" for number in range(60))


@pytest.mark.parametrize(
    ("write", "masked"),
    [
        (json.dumps, '"***"'),
        (lambda text: json.dumps(text, ensure_ascii=False), '"***"'),
        (lambda text: str(text.encode()), "b'***'"),
        (quote, "***"),
        (lambda text: urlencode({"p": text}), "p=***"),
    ],
    ids=["json", "unescaped json", "bytes", "path", "form"],
)
def test_secret_is_masked_however_it_is_escaped(write, masked):
    with keeping_secret({"login": [PASSWORD]}):
        assert redact(write(PASSWORD)) == masked


@pytest.mark.parametrize("read", [int, TypeAdapter(int).validate_python], ids=["python", "pydantic"])
def test_secret_that_an_error_has_shortened_is_masked(read):
    with pytest.raises(ValueError, match="key000") as raised:
        read(TOKEN)
    with keeping_secret({"token": TOKEN}):
        text = redact(str(raised.value))

    assert TOKEN not in str(raised.value)
    assert "***" in text and "key0" not in text
