"""What a model gets for the values that ordinary Python code returns."""

import collections
import dataclasses
import io
import ipaddress
import itertools
import json
import random
import sqlite3
import threading
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from pydantic import BaseModel, ConfigDict

from celeriac import Attachment, ToolError
from celeriac.tools import render_result, rendering
from celeriac.tools.rendering import Output, render

NOISE = random.Random(1).randbytes(50_000)
PNG = b"\x89PNG\r\n\x1a\n" + NOISE
CHART = Attachment(PNG, "image/png", "chart.png")
Point = collections.namedtuple("Point", "x y")


@dataclasses.dataclass
class Document:
    _id: int
    at: Point


class Holder(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    item: bytes | np.ndarray


async def count_slowly(limit=None):
    for number in itertools.islice(itertools.count(), limit):
        yield number


SALES = pd.DataFrame({"city": ["Oslo", "Rome", "Oslo"], "sold": [1, 2, 3], "share": [0.5, None, 0.25]})
VALUES = {
    "dataclass": (Document(7, Point(1, 2)), {"_id": 7, "at": {"x": 1, "y": 2}}),
    "sliced array": (np.arange(4000).reshape(2, -1)[:, ::2], [[*range(0, 2000, 2)], [*range(2000, 4000, 2)]]),
    "array scalars": ([np.float32(0.1), np.int8(3), np.bool_(True), np.float64(2)], [0.1, 3, True, 2]),
    "array of dates": (np.array(["2024-01-02"], "datetime64[ns]"), ["2024-01-02T00:00:00.000000000"]),
    "array of records": (np.array([(1, 2.5)], [("a", "i4"), ("b", "f4")]), [{"a": 1, "b": 2.5}]),
    "masked array": (np.ma.array([1, 2], mask=[0, 1]), [1, None]),
    "long table": (pd.DataFrame({"n": range(500)}), [{"n": n} for n in range(500)]),
    "filtered table": (SALES[1:2], [{"index": 1, "city": "Rome", "sold": 2, "share": None}]),
    "grouped table": (
        SALES.groupby("city")[["sold"]].sum(),
        [{"city": "Oslo", "sold": 4}, {"city": "Rome", "sold": 2}],
    ),
    "repeated column": (
        pd.DataFrame([[1, 2]], columns=["a", "a"]),
        {"columns": ["a", "a"], "rows": [[1, 2]]},
    ),
    "series": (SALES.city.value_counts(), {"Oslo": 2, "Rome": 1}),
    "repeated label": (SALES.set_index("city").sold, [["Oslo", 1], ["Rome", 2], ["Oslo", 3]]),
    "dates and gaps": (pd.to_datetime(pd.Series(["2024-01-02", None])), ["2024-01-02T00:00:00", None]),
    "gaps": ([pd.NA, pd.NaT], [None, None]),
    "odd keys": ({(1, "a"): 1, np.int64(2): 2, None: 3}, {'[1,"a"]': 1, "2": 2, "null": 3}),
    "keys that read alike": ({1: "a", "1": "b"}, [[1, "a"], ["1", "b"]]),
    "views": ([{"a": 1}.values(), range(2), collections.deque([1])], [[1], [0, 1], [1]]),
    "generator beside a huge number": ([(n for n in (1, 2)), 2**70], [[1, 2], 2**70]),
    "async generator": ({"rows": count_slowly(3)}, {"rows": [0, 1, 2]}),
    "model with an array": (Holder(item=np.arange(2)), {"item": [0, 1]}),
    "iterable with a text": (ipaddress.ip_network("10.0.0.0/8"), "10.0.0.0/8"),
}


@pytest.mark.parametrize("name", VALUES)
def test_all_of_a_values_data_arrives_as_json(name):
    value, expected = VALUES[name]
    assert json.loads(render(value).text) == expected


def test_a_cursor_gives_its_rows():
    with closing(sqlite3.connect(":memory:")) as database:
        assert render(database.execute("select 1, 'a'")).text == '[[1,"a"]]'
        database.row_factory = sqlite3.Row
        assert render(database.execute("select 1 as id")).text == '[{"id":1}]'


@pytest.mark.parametrize("error", [ValueError, TypeError, RecursionError])
def test_what_a_generator_raises_is_passed_on(error):
    def rows():
        yield 1
        raise error("bad row")

    with pytest.raises(error, match="bad row"):
        render({"rows": rows()})


@pytest.mark.parametrize("from_loop", [False, True])
@pytest.mark.parametrize("endless", [itertools.count, count_slowly, lambda: itertools.repeat([])])
def test_an_endless_source_is_read_up_to_the_limit_or_a_stop(endless, from_loop, monkeypatch):
    monkeypatch.setattr(rendering, "MAX_TOOL_OUTPUT_CHARS", 1000)
    text = render(endless(), from_loop=from_loop).text
    assert 900 < len(text) < 2000 and "remaining items were not read" in json.loads(text)[-1]
    stop = threading.Event()
    stop.set()
    with pytest.raises(ToolError, match="cancelled"):
        render(endless(), stop, from_loop=from_loop)


def test_an_attachment_comes_alone_in_a_list_with_text_or_inside_data():
    assert render(CHART) == Output("", (CHART,))
    assert render(["Sales", CHART, {"n": 1}, CHART]) == Output('Sales\n{"n":1}', (CHART, CHART))
    assert render({"chart": CHART}) == Output('{"chart":"[attachment 1: chart.png]"}', (CHART,))
    assert render_result(CHART) == "[attachment 1: chart.png]"


@pytest.mark.parametrize("wrap", [bytes, bytearray, memoryview, io.BytesIO, lambda data: Holder(item=data)])
@pytest.mark.parametrize(
    ("start", "media_type"),
    [
        (b"\x89PNG\r\n\x1a\n", "image/png"),
        (b"\xff\xd8\xff\xe0", "image/jpeg"),
        (b"GIF89a", "image/gif"),
        (b"RIFF\n\0\0\0WEBP", "image/webp"),
        (b"%PDF-1.7", "application/pdf"),
    ],
)
def test_the_bytes_of_an_image_or_a_pdf_become_an_attachment(wrap, start, media_type):
    output = render(wrap(start + NOISE))
    assert output.attachments == (Attachment(start + NOISE, media_type),) and len(output.text) < 100


def test_other_binary_data_is_a_short_note_and_text_stays_text():
    for data in (NOISE, bytes(50_000)):
        output = render({"file": data})
        assert "50,000 bytes" in output.text and len(output.text) < 200 and not output.attachments
    assert json.loads(render("Zoë ".encode() * 2000).text) == "Zoë " * 2000
    assert json.loads(render("Café de Paris ".encode("latin-1") * 9).text) == "Caf\\xe9 de Paris " * 9
