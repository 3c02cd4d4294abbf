"""OpenAI's SDK, with every reply and event that passes checked against its types as it was sent."""

import json
import re

import httpx2
import openai
from openai.types import ErrorObject, Model
from openai.types.chat import ChatCompletion, ChatCompletionChunk
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import BaseModel

_EVENT_TYPES = {
    kind.model_fields["type"].annotation.__args__[0]: kind for kind in ResponseStreamEvent.__origin__.__args__
}
_OBJECTS = {
    "response": Response,
    "chat.completion": ChatCompletion,
    "chat.completion.chunk": ChatCompletionChunk,
    "model": Model,
}


def _unknown_keys(value):
    if isinstance(value, BaseModel):
        yield from value.model_extra or ()
        value = list(vars(value).values())
    for each in value if isinstance(value, list) else ():
        yield from _unknown_keys(each)


def _validate(kind, data):
    assert list(_unknown_keys(kind.model_validate(data, strict=True))) == [], data


def check(data):
    """Nothing is coerced, and no key may be one that the SDK does not know."""
    if "error" in data and "object" not in data:
        _validate(ErrorObject, data["error"])
        if not (data := {key: value for key, value in data.items() if key != "error"}):
            return
    if data.get("object") == "list":
        for model in data["data"]:
            _validate(Model, model)
    else:
        _validate(_EVENT_TYPES[data["type"]] if "type" in data else _OBJECTS[data["object"]], data)


class _Recorded(httpx2.SyncByteStream):
    def __init__(self, stream, record):
        self._stream, self._record = stream, record

    def __iter__(self):
        for chunk in self._stream:
            self._record += chunk
            yield chunk

    def close(self):
        self._stream.close()


class Recorder(httpx2.HTTPTransport):
    def __init__(self):
        super().__init__()
        self.replies = []

    def handle_request(self, request):
        response = super().handle_request(request)
        self.replies.append((response.headers["content-type"], record := bytearray()))
        response.stream = _Recorded(response.stream, record)
        return response

    def check_all(self):
        for kind, body in self.replies:
            is_stream = kind.startswith("text/event-stream")
            for text in re.findall(rb"^data: (\{.*)\n\n", body, re.MULTILINE) if is_stream else [body]:
                check(json.loads(text))


class StrictOpenAI(openai.OpenAI):
    """Checks all that it has received when its `with` block ends. It retries as the SDK does by default."""

    def __init__(self, base_url, api_key="unused", **options):
        self.recorder = Recorder()
        http_client = httpx2.Client(transport=self.recorder, trust_env=False)
        super().__init__(base_url=base_url, api_key=api_key, http_client=http_client, timeout=60, **options)

    def __exit__(self, *error):
        super().__exit__(*error)
        self.recorder.check_all()
