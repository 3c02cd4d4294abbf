"""The README and each how-to page, on real processes and a scripted model.

The pages that say `celeriac up agents.yaml` share one such command, which loads the agents of them all. So their
agents' ids and the names of their tool modules must differ.
"""

import os
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from celeriac.testing import ScriptedModel
from tests.attachments.files import png
from tests.docs.pages import HOW_TO, README, File
from tests.docs.reader import UP, Reader
from tests.docs.script import OUT_OF_CREDIT, Script

PAGES = [README, *HOW_TO]
EVERY_AGENT = """
from celeriac import load_agents

agents = [agent for folder in {folders!r} for agent in load_agents(f"{{folder}}/agents.yaml").values()]
"""
SEND_WHAT_BEAT_WOULD = """
from celery.beat import Scheduler
from shop_app import app

from celeriac import Client

beat = Scheduler(app)
beat.merge_inplace(app.conf.beat_schedule)
result = Client().run(beat.apply_async(beat.schedule["digest"]).get(60)).result(60)
print(result.status, Client().session(result.session_id).transcript()[0].text)
"""


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    """A reader for each page, and the script of their model."""
    script = Script()
    with ExitStack() as stack:
        model = stack.enter_context(ScriptedModel(script))
        readers = {
            page: stack.enter_context(Reader(page, tmp_path_factory.mktemp(page.stem), model))
            for page in PAGES
        }
        sharing = [reader for page, reader in readers.items() if f"$ {UP}" in page.read_text()]
        for reader in sharing:
            for part in reader.parts():
                if isinstance(part, File):
                    reader.write(part)

        host = readers[README]
        folders = [str(reader.folder) for reader in sharing]
        host.write(File("every_page.py", EVERY_AGENT.format(folders=folders)))
        up = host.shell.start("celeriac up every_page:agents --port 0", PYTHONPATH=os.pathsep.join(folders))
        up.expect("Ready")

        def join(reader):
            reader.up = up
            reader.shell.env["CELERIAC_HOME"] = str(host.folder / ".celeriac")

        for reader in sharing:
            join(reader)
        yield SimpleNamespace(readers=readers, script=script, join=join)


def two_pictures(reader, manual):
    (reader.folder / "photo.png").write_bytes(png(8, 8))
    (reader.folder / "tent.png").write_bytes(png(9, 9))


def a_redis(reader, manual):
    reader.type(f"redis-server --bind 127.0.0.1 --port {reader.redis_port}")

    def its_schedule_starts_a_job():
        reader.write(File("seven_o_clock.py", SEND_WHAT_BEAT_WOULD))
        assert reader.type("python seven_o_clock.py").split() == ["completed", "Write", "the", "digest"]

    return its_schedule_starts_a_job


def a_failed_run(reader, manual):
    manual.join(reader)
    manual.script.has_credit = False
    client = reader.enter_context(reader.client())
    run = client.submit("clerk", OUT_OF_CREDIT)
    run.result(60)
    manual.script.has_credit = True
    reader.replacements["rq2zhuwmvyvz"] = run.id

    def was_finished_with_no_second_call():
        result = run.result(60)
        assert (result.content, result.tool_calls) == ("We have 2 in stock.", 1)

    return was_finished_with_no_second_call


# What a page takes its reader to have already. Each may return a check of what the page then did.
GIVEN = {"send-images": two_pictures, "use-your-celery-app": a_redis, "debug-a-failed-run": a_failed_run}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_page_prints_what_it_shows(manual, page):
    reader = manual.readers[page]
    check = GIVEN[page.stem](reader, manual) if page.stem in GIVEN else None
    reader.follow()
    if check:
        check()
    if not reader.up:
        reader.close()  # Its own servers would idle through the other pages.
