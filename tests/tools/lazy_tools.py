"""Tools whose work is not done when they return, for a worker to run."""

import asyncio
import functools
import itertools
import os
import sqlite3
import time
from decimal import Decimal

import django
from django.conf import settings
from django.db import connection

from celeriac import Attachment, ToolContext, tool
from tests.support.toolbox import note

DATABASE = os.path.join(os.environ["TEST_FOLDER"], "db.sqlite3")
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": DATABASE}},
    INSTALLED_APPS=["django.contrib.contenttypes"],
)
django.setup()

from django.contrib.contenttypes.models import ContentType  # noqa: E402

with connection.schema_editor() as editor:
    editor.create_model(ContentType)
ContentType.objects.bulk_create(ContentType(app_label="shop", model=f"m{n}") for n in range(30))

PNG = b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 200


def cursor():
    return (row[0] for row in sqlite3.connect(":memory:").execute("select 1 union select 2"))


async def async_cursor():
    return cursor()


def query_set():
    return {"rows": ContentType.objects.order_by("id")}


async def async_query_set():
    return query_set()


def faulty():
    return (int(text) for text in ["1", "x"])


@tool(timeout=0.3)
def endless(context: ToolContext, asynchronous: bool):
    def rows():
        try:
            for number in itertools.count():
                time.sleep(0.01)
                yield number
        finally:
            note(context, "closed")

    async def async_rows():
        try:
            await asyncio.sleep(600)
            yield 1
        finally:
            note(context, "closed")

    return async_rows() if asynchronous else rows()


def chart():
    return ["Sales by month", PNG]


def not_a_chart():
    return ["Sales by month", Attachment(b"plain words", "image/png")]


def pay(amount: Decimal):
    return str(amount)


async def loop_id(context: ToolContext):
    note(context, "loop", id=id(asyncio.get_running_loop()))
    LOOPS.append(asyncio.get_running_loop())  # Kept, so that no later loop gets its id.
    return "seen"


@functools.wraps(loop_id)
def _decorated(*args, **kwargs):
    return loop_id(*args, **kwargs)


def stream(context: ToolContext):
    async def rows():
        yield await loop_id(context)

    return rows()


async def compress(messages, estimated_tokens):
    await loop_id(messages[0])
    return messages


LOOPS = []
TOOLS = [cursor, async_cursor, query_set, async_query_set, faulty, endless, chart, not_a_chart, pay]
TOOLS += [loop_id, tool(_decorated, name="decorated"), stream]
