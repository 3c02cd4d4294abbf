"""Tools and hooks that query in each kind of thread."""

import os

from asgiref.sync import sync_to_async
from django.db import connections
from shop.models import Order

from celeriac import ToolError

Order.objects.using("pooled").count()  # So that a prefork pool's parent has a pool to hand down.
connections.close_all()


def plain(alias: str) -> str:
    with connections[alias].cursor() as cursor:
        cursor.execute("SELECT pg_sleep(0.05)")
    return Order.objects.using(alias).get().status


async def awaited(alias: str) -> str:
    return (await Order.objects.using(alias).aget()).status


async def any_thread(alias: str) -> str:
    return await sync_to_async(plain, thread_sensitive=False)(alias)


def failing(alias: str) -> str:
    raise ToolError(plain(alias))


def _note(event, status):
    with open(os.path.join(os.environ["TEST_FOLDER"], f"{event.run_id}.hooks"), "a") as file:
        file.write(f"{status}\n")


def hook(event):
    if event.type == "run_started":
        _note(event, plain("default"))


async def async_hook(event):
    if event.type == "run_started":
        _note(event, await awaited("default"))


TOOLS = [plain, awaited, any_thread, failing]
