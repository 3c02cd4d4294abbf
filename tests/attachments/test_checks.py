"""What can be attached, and how many tokens it counts as."""

import base64
import struct

import pytest

from celeriac import Attachment, InputError, Message
from celeriac.attachments.json_form import from_json
from celeriac.attachments.limits import MAX_BYTES
from celeriac.attachments.stored import sift
from celeriac.history import to_openai
from celeriac.submission import Submission
from celeriac.testing.rules import find_fault, request_tokens
from celeriac.tokens import EstimatingCounter
from tests.attachments.files import document, image, png

GIF = b"GIF89a" + struct.pack("<HH", 1500, 500) + bytes(30)
JPEG = b"\xff\xd8\xff\xc0" + struct.pack(">HBHH", 17, 8, 500, 1500) + bytes(30)
WEBP = b"RIFF\0\0\0\0WEBPVP8X\n\0\0\0\0\0\0\0" + (1499).to_bytes(3, "little") + (499).to_bytes(3, "little")


def tokens(attachment):
    return EstimatingCounter().count_tokens([Message("user", attachments=(attachment,))]) - 4


def test_a_file_gets_the_type_of_its_bytes_whatever_it_is_called(tmp_path):
    (tmp_path / "photo.jpg").write_bytes(png())
    assert Attachment.from_path(tmp_path / "photo.jpg") == Attachment(png(), "image/png", "photo.jpg")


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (None, "Cannot read"),
        (b"", "is empty"),
        (b"a,b\n", "is not a PNG"),
        (GIF + bytes(MAX_BYTES), "10,485,760"),
    ],
    ids=["missing", "empty", "text", "large"],
)
def test_a_file_that_cannot_be_attached_is_refused_by_name(tmp_path, data, error):
    if data is not None:
        (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(InputError, match=error) as refusal:
        Attachment.from_path(tmp_path / "a.png")
    assert "a.png" in str(refusal.value)


@pytest.mark.parametrize(
    ("attachments", "error"),
    [
        (image(), "must be a list"),
        (["a.png"], "Attachment 1 must be an Attachment, not str"),
        ([Attachment("aGk=", "image/png")], "must have bytes"),
        (
            [image(), Attachment(png(), "image/jpeg", "b")],
            r"2 \('b'\) .* 'image/jpeg', but its bytes are image/png",
        ),
        ([Attachment(b"<svg/>", "image/svg+xml")], "is not a PNG, JPEG, GIF, WebP or PDF"),
        ([image(name="n" * 300)], "256 characters"),
        ([image()] * 21, "21 attachments; the limit is 20"),
        ([image(padding=7 * 2**20)] * 2, "the limit is 12,582,912"),
    ],
)
def test_a_submission_says_what_is_wrong_with_its_attachments(attachments, error):
    with pytest.raises(InputError, match=error):
        Submission("a", "Look", attachments=attachments)


def test_a_prompt_may_be_attachments_alone_with_their_type_in_any_spelling():
    [attachment] = Submission(
        "a", "", attachments=[Attachment(bytearray(JPEG), "Image/JPG; q=1")]
    ).attachments
    assert (attachment.data, attachment.media_type) == (JPEG, "image/jpeg")


def test_a_result_keeps_its_good_attachments_and_names_the_rest():
    kept, notes = sift([Attachment(b"junk", "image/png"), *[Attachment(png(), "image/jpeg")] * 102])
    assert [each.media_type for each in kept] == ["image/png"] * 99
    assert "Attachment 1 is not a PNG" in notes[0] and "The last 3 attachments" in notes[1]


@pytest.mark.parametrize(
    "data", [png(1500, 500), GIF, JPEG, WEBP + bytes(30)], ids=["png", "gif", "jpeg", "webp"]
)
def test_an_image_counts_by_its_pixels(data):
    assert tokens(Attachment(data, "image/any")) == 1000


def test_the_count_of_an_image_is_bounded_and_a_pdf_counts_by_its_pages():
    assert [tokens(image(side, side)) for side in (1, 6000)] == [260, 4800]
    assert tokens(Attachment(b"\xff\xd8\xff", "image/jpeg")) == 4800
    assert tokens(document(7)) == 14_000
    assert tokens(Attachment(document(7).data[:-40], "application/pdf")) == 14_000


def test_the_scripted_model_counts_images_and_files_and_takes_them_only_from_the_user():
    [message] = to_openai([Message("user", attachments=(image(1024, 1024), document(2)))])
    assert find_fault([message]) is None
    assert request_tokens({"messages": [message]}) == 765 + 2000
    assert "only in a user message" in find_fault([{**message, "role": "assistant"}])


@pytest.mark.parametrize("encode", [base64.b64encode, base64.encodebytes, base64.urlsafe_b64encode])
def test_an_attachment_is_read_from_json(encode):
    assert from_json([{"data": encode(png()).decode()}, {"data": png()}]) == [image(), image()]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"data": "AAAA"}, "must be a list"),
        (["a.png"], "Attachment 1 must be an object"),
        ([{"data": "/tmp/a.png"}], "must have base64"),
        ([{"data": None}], "must have base64"),
        ([{"data": "AAAA", "type": "image/png"}], "unknown key 'type'"),
        ([{"data": "AAAA"}], "is not a PNG"),
        ([{"data": png(), "media_type": "image/gif"}], "its bytes are image/png"),
    ],
)
def test_faulty_json_for_an_attachment_is_refused_with_its_cause(given, cause):
    with pytest.raises(InputError, match=cause):
        Submission("a", "Go", attachments=from_json(given))
