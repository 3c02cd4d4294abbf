"""Attachments and answer schemas in the dialects of Anthropic, Gemini and Bedrock."""

import base64
import json
import re
from dataclasses import replace
from typing import Any, Literal

import jsonschema
import pytest
from pydantic import BaseModel, Field, TypeAdapter

from celeriac import Attachment
from celeriac.messages import Message, ToolCall
from celeriac_tasks.providers import ProviderError
from tests.providers.blocks import BLOCK_DIALECTS, refused, sent
from tests.providers.replies import reply
from tests.providers.wire import QUESTION, SEARCH, answered, nodes, request_of, values_of

each_dialect = pytest.mark.parametrize("provider", BLOCK_DIALECTS)
IMAGE = Attachment(b"\x89PNG\r\n\x1a\n\xff\xfe", "image/png", "root.png")
PDF = Attachment(b"%PDF-1.4 \xff", "application/pdf", "r\u00e9sum\u00e9_v2.final  (1).pdf")
RESULTS = ("tool_use_id", "toolUseId", "response")


def files_in(value):
    return [base64.b64decode(each) for each in values_of(value, "data", "bytes")]


def with_result(*attachments, **changes):
    """A batch of two calls, whose first result has the attachments."""
    call, first, second = answered(
        Message("assistant", "", (ToolCall("a", "search"), ToolCall("b", "search")))
    )
    return [QUESTION, call, replace(first, attachments=attachments, **changes), second]


def nested_files(body):
    return files_in([node for node in nodes(body) if any(key in node for key in RESULTS)])


@pytest.mark.parametrize("text", ["What are these?", ""])
@each_dialect
def test_prompt_holds_its_attachments_and_some_text(wire, provider, text):
    body = sent(wire, provider, request_of(Message("user", text, attachments=(IMAGE, PDF))))
    assert files_in(body) == [IMAGE.data, PDF.data]
    assert values_of(body.get("messages") or body["contents"], "text") == [text or "See the attached."]


@pytest.mark.parametrize("text", ["found", ""])
@each_dialect
def test_tool_result_holds_its_attachments(wire, provider, text):
    body = sent(wire, provider, request_of(*with_result(IMAGE, PDF, text=text)))
    assert files_in(body) == nested_files(body) == [IMAGE.data, PDF.data]


@pytest.mark.parametrize(
    ("provider", "name", "is_error"),
    [
        ("anthropic", "claude-sonnet-5", True),
        ("gemini", "gemini-2.5-flash", False),
        ("bedrock", "us.openai.gpt-5.6-sol", False),
        ("bedrock", "meta.llama4-maverick-17b-instruct-v1:0", False),
    ],
)
def test_attachment_with_no_place_in_a_result_follows_the_batch(wire, provider, name, is_error):
    body = sent(wire, provider, request_of(*with_result(IMAGE, is_error=is_error)), name=name)
    last = (body.get("messages") or body["contents"])[-1]
    assert files_in(last) == [IMAGE.data] and not nested_files(body)
    assert "Attached to the result of search (call a):" in values_of(last, "text")


@each_dialect
def test_request_without_tools_keeps_the_attachments_of_results(wire, provider):
    assert files_in(sent(wire, provider, request_of(*with_result(IMAGE), tools=()))) == [IMAGE.data]


@each_dialect
def test_adapter_says_which_types_it_takes(wire, provider):
    takes = wire.provider(provider).takes
    assert all(map(takes, ["image/png", "image/jpeg", "image/webp", "application/pdf"]))
    assert (takes("image/gif"), takes("image/svg+xml")) == (provider != "gemini", False)


def test_bedrocks_document_names_are_plain_and_differ(wire):
    documents = (
        PDF,
        PDF,
        replace(PDF, name=""),
        replace(PDF, name="\u6839.pdf"),
        replace(PDF, name="x" * 300),
    )
    body = sent(wire, "bedrock", request_of(Message("user", "Read.", attachments=documents)))
    names = [document["name"] for document in values_of(body, "document")]
    assert len(set(names)) == 5
    assert all(re.fullmatch(r"([A-Za-z0-9()\[\]-]+ )+\(\d\)", name) and len(name) <= 200 for name in names)


@pytest.mark.parametrize(
    ("provider", "complaint"),
    [
        ("anthropic", "messages.0.content.0.image.source.base64.data: Could not process image"),
        ("anthropic", "A maximum of 100 PDF pages may be provided."),
        ("gemini", "Image input modality is not enabled for models/gemma-3-1b-it"),
        ("gemini", "The document has no pages."),
        ("bedrock", "This model doesn't support the image content block that you provided."),
        ("bedrock", "This model doesn't support documents."),
    ],
)
def test_refusal_is_put_down_to_the_attachments(wire, provider, complaint):
    request = request_of(replace(QUESTION, attachments=(IMAGE, PDF)), output_schema=HARVEST)
    with pytest.raises(ProviderError) as caught:
        wire.ask(provider, refused(complaint), request=request)
    assert (caught.value.kind, caught.value.source) == ("fatal", "attachment")


class Root(BaseModel):
    kind: Literal["root"]
    format: str = Field(min_length=2, pattern="^r", description="A property named like a keyword.")


class Harvest(BaseModel):
    best: Root = Field(description="The largest.")
    others: list[Root] = Field(min_length=2)
    grams: int | None = Field(None, ge=1)


class Tree(BaseModel):
    branches: list["Tree"]


HARVEST = Harvest.model_json_schema()


def native(body):
    """The schema that the request asks the provider to enforce."""
    schemas = values_of(body, "schema", "responseJsonSchema")
    return next((json.loads(each) if isinstance(each, str) else each for each in schemas), None)


@each_dialect
def test_schema_is_sent_beside_tools_in_the_apis_subset(wire, provider):
    schema = native(sent(wire, provider, request_of(QUESTION, output_schema=HARVEST)))
    root = {"kind": "root", "format": "round"}
    jsonschema.validate({"best": root, "others": [root, root], "grams": None}, schema)
    for wrong in ({"best": root}, {"best": root | {"kind": "leaf"}, "others": [root, root]}):
        assert not jsonschema.Draft202012Validator(schema).is_valid(wrong)
    assert not values_of(schema, "minLength", "pattern", "$ref", "const", "default")
    assert bool(values_of(schema, "minimum", "minItems")) == (provider == "gemini")
    assert values_of(schema, "additionalProperties") == [False] * 3


@pytest.mark.parametrize(
    ("kind", "providers"),
    [(dict[str, int], ["gemini"]), (tuple[int, str], ["gemini"]), (Tree, []), (list[Any], []), (dict, [])],
)
@each_dialect
def test_schema_that_the_subset_would_narrow_is_left_out(wire, provider, kind, providers):
    request = request_of(QUESTION, output_schema=TypeAdapter(kind).json_schema())
    assert bool(native(sent(wire, provider, request))) == (provider in providers)


@pytest.mark.parametrize(
    ("provider", "name", "alone", "with_tools"),
    [
        ("anthropic", "claude-opus-5-5", True, True),
        ("anthropic", "claude-sonnet-4-20250514", False, False),
        ("anthropic", "qwen3", True, False),
        ("gemini", "gemini-2.5-pro", True, False),
        ("gemini", "gemini-3.1-pro-preview", True, True),
        ("bedrock", "anthropic.claude-3-7-sonnet-20250219-v1:0", False, False),
        ("bedrock", "amazon.nova-pro-v1:0", False, False),
        ("bedrock", "qwen.qwen3-32b-v1:0", True, False),
    ],
)
def test_schema_goes_only_where_it_leaves_tools_usable(wire, provider, name, alone, with_tools):
    requests = [request_of(QUESTION, tools=tools, output_schema=HARVEST) for tools in ((), (SEARCH,))]
    assert [bool(native(sent(wire, provider, each, name=name))) for each in requests] == [alone, with_tools]


OWN = {"type": "object", "properties": {}, "additionalProperties": False}
_OWN_TEXT = {"type": "json_schema", "structure": {"jsonSchema": {"schema": json.dumps(OWN)}}}


@pytest.mark.parametrize(
    ("provider", "options", "expected"),
    [
        ("anthropic", {"output_config": {"format": {"type": "json_schema", "schema": OWN}}}, OWN),
        ("anthropic", {"output_config": {"format": None}}, None),
        ("gemini", {"generation_config": {"response_json_schema": OWN}}, OWN),
        ("gemini", {"response_mime_type": "text/plain"}, None),
        ("bedrock", {"outputConfig": {"textFormat": _OWN_TEXT}}, OWN),
    ],
)
def test_format_in_the_options_wins(wire, provider, options, expected):
    assert (
        native(sent(wire, provider, request_of(QUESTION, output_schema=HARVEST), options=options)) == expected
    )


@pytest.mark.parametrize(
    ("provider", "complaint"),
    [
        ("anthropic", "The compiled grammar is too large, which would cause performance issues."),
        ("anthropic", "output_config: Extra inputs are not permitted"),
        ("gemini", "Function calling with a response mime type: 'application/json' is unsupported"),
        ("gemini", "Request contains an invalid argument."),
        ("gemini", "The specified schema produces a constraint that has too many states for serving."),
        ("bedrock", "This model doesn't support the outputConfig field. Remove outputConfig and try again."),
    ],
)
def test_refused_schema_is_not_sent_again_but_others_are(wire, provider, complaint):
    wire.responses.extend([refused(complaint), *(reply(provider) for _ in range(3))])
    adapter = wire.provider(provider)
    for schema in (HARVEST, HARVEST, Root.model_json_schema()):
        adapter.complete(request_of(QUESTION, output_schema=schema), lambda text: None)
    assert [bool(native(each.body)) for each in wire.requests] == [True, False, False, True]
