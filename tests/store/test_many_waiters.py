"""One AsyncClient serves any number of tasks on a few connections."""

import asyncio

import pytest

from celeriac import AsyncClient, InputError, NotFoundError
from tests.store.driver import NAMESPACE, real_server_only

SOON = 3
"""Less than the time after which a waiter looks again by itself."""


def play(server, scene):
    async def main():
        async with AsyncClient(server.url, namespace=NAMESPACE) as client:
            await scene(client)
        await asyncio.sleep(0)
        left = asyncio.all_tasks() - {asyncio.current_task()}
        assert [task for task in left if "FakeSocket" not in repr(task)] == []

    asyncio.run(main())


async def kinds(run):
    return [event.type async for event in run.events()]


@real_server_only("It counts connections")
def test_hundreds_of_runs_are_submitted_and_awaited_on_a_few_connections(store, server):
    def connections():
        return store.redis.info("clients")["connected_clients"]

    async def scene(client):
        runs = await asyncio.gather(*(client.submit("agent", "Go") for _ in range(300)))
        results = asyncio.gather(*(run.result() for run in runs))
        events = asyncio.gather(*(kinds(run) for run in runs))
        await asyncio.sleep(0.2)
        assert connections() - before <= 8
        await asyncio.to_thread(store.finish)
        assert [result.run_id for result in await asyncio.wait_for(results, SOON)] == [run.id for run in runs]
        assert await asyncio.wait_for(events, SOON) == [["run_started", "model_call", "run_finished"]] * 300
        assert connections() - before <= 8

    before = connections()
    play(server, scene)


def test_waiter_is_served_while_every_blocking_read_is_out_and_others_are_cancelled(store, server):
    async def scene(client):
        runs, waits = [], []
        for _ in range(8):
            runs.append(await client.submit("agent", "Go"))
            waits.append(asyncio.create_task(runs[-1].result()))
            await asyncio.sleep(0.02)
        twin = asyncio.create_task(runs[0].result())
        waits[0].cancel()
        for run, wait in ((runs[-1], waits[-1]), (runs[0], twin), *zip(runs[1:-1], waits[1:-1], strict=True)):
            assert not wait.done()
            await run.cancel()
            assert (await asyncio.wait_for(wait, SOON)).status == "cancelled"

    play(server, scene)


def test_followers_of_one_session_each_get_their_own_events(store, server):
    async def scene(client):
        runs = [await client.submit("agent", "Go", session_id="shared") for _ in range(3)]
        events = asyncio.gather(*(kinds(run) for run in runs * 2))
        await asyncio.sleep(0.05)
        await asyncio.to_thread(store.finish)
        assert await asyncio.wait_for(events, SOON) == [["run_started", "model_call", "run_finished"]] * 6

    play(server, scene)


def test_refusal_in_a_pipeline_reaches_only_its_caller(store, server):
    async def scene(client):
        store.redis.script_flush()
        asked = client.submit("agent", "Go"), client.run("none").info(), client.submit("nobody", "Go")
        run, missing, unknown = await asyncio.gather(*asked, return_exceptions=True)
        assert (await run.status(), type(missing), type(unknown)) == ("queued", NotFoundError, InputError)
        with pytest.raises(TimeoutError, match="it is queued"):
            await run.result(0.05)

    play(server, scene)


def test_wait_outlives_close(store, server):
    async def scene(client):
        run = await client.submit("agent", "Go")
        wait = asyncio.create_task(run.result())
        await asyncio.sleep(0.05)
        await client.close()
        await asyncio.to_thread(store.finish)
        assert (await asyncio.wait_for(wait, SOON)).content == "Done."

    play(server, scene)
