"""The Runs tab of `celeriac up`, under a URL prefix: in a real browser, and request by request.

They are one module so that they share one stack.
"""

import html
import json
import re

import pytest
from playwright.sync_api import expect

from tests.cli.shell import request
from tests.monitoring.browser import chromium
from tests.monitoring.stack import PREFIX, running_stack
from tests.support.servers import wait_until

OWN_PAGE = {"X-Requested-With": "fetch", "Sec-Fetch-Site": "same-origin"}
LOGIN = ("celeriac", "sesame-1")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running_stack(tmp_path_factory.mktemp("up")) as running:
        yield running


@pytest.fixture(scope="module")
def tab(stack):
    with chromium() as browser:
        page = browser.new_page()
        page.set_default_timeout(60_000)
        page.problems = []
        page.on("pageerror", lambda error: page.problems.append(error))
        page.on("console", lambda line: line.type == "error" and page.problems.append(line.text))
        page.on("request", lambda sent: sent.url.startswith(stack.flower) or page.problems.append(sent.url))
        page.on("dialog", lambda box: box.accept() if box.type == "confirm" else page.problems.append(box))
        page.goto(stack.link)
        yield page


@pytest.fixture(scope="module")
def locked(stack):
    """The address of the list in a second Flower, which has a password."""
    process = stack.shell.start("flower", "--port", 0, CELERIAC_FLOWER_PASSWORD=LOGIN[1])
    yield process.expect(r"Runs: +(.+)")[1]
    process.terminate()


@pytest.fixture
def page(tab):
    """Logged in. No script may fail, and nothing may be fetched from elsewhere."""
    tab.problems.clear()
    yield tab
    assert tab.problems == []


@pytest.fixture
def owner(stack):
    with stack.visitor(logged_in=True) as http:
        yield http


@pytest.fixture
def stranger(stack):
    with stack.visitor(logged_in=False) as http:
        yield http


def press(page, name):
    page.get_by_role("button", name=name).click()


def listed(response):
    return re.findall(r'font-monospace" href="[^"]*/runs/(\w+)"', response.raise_for_status().text)


def test_operator_finds_a_failed_run_reads_its_reasons_and_retries_it(stack, page):
    replies = ["misbehave", {"how": "raise"}], {"refuse": "The shelf is locked"}, "Second time lucky."
    run = stack.start(*replies, until="failed")
    other = stack.start("All well.", until="completed")

    page.goto(f"{stack.flower}/broker")
    page.get_by_role("link", name="Runs").click()
    page.get_by_label("Status").select_option("failed")
    press(page, "Filter")
    expect(page.get_by_role("link", name=other.id)).to_have_count(0)
    page.get_by_role("link", name=run.id).click()

    expect(page.locator("#error")).to_contain_text("The shelf is locked")
    expect(page.locator("#timeline")).to_contain_text("no such row")
    stack.stop_refusing(replies)
    press(page, "Retry")
    expect(page.locator("#status")).to_have_text("completed")
    expect(page.locator("#transcript")).to_contain_text("Second time lucky.")


def test_operator_approves_one_call_and_denies_the_next(stack, page):
    calls = [["echo_approved", {"text": text}] for text in ("refund 5", "refund 500")]
    run = stack.start(*calls, "One refund.", until="waiting")
    stack.start("A newer run.", until="completed")

    page.goto(stack.runs)
    page.locator("tbody a").first.click()
    expect(page.locator("#wait")).to_contain_text("approve or deny")
    expect(page.locator(".runs-call")).to_contain_text('"refund 5"')
    press(page, "Approve")
    expect(page.locator(".runs-call")).to_contain_text('"refund 500"')
    page.get_by_label("Reason to deny").fill("Too much")
    with page.expect_response(re.compile("live=1")):
        pass  # What was typed outlasts an update.
    press(page, "Deny")

    expect(page.locator("#status")).to_have_text("completed")
    results = [each.text for each in stack.client.session(run.session_id).transcript() if each.role == "tool"]
    assert results[0] == "refund 5" and results[1].endswith("Reason: Too much")


def test_operator_cancels_a_run(stack, page):
    run = stack.start(["wait_for", {"gate": "never"}], until="running")
    page.goto(f"{stack.runs}/{run.id}")
    press(page, "Cancel run")

    expect(page.locator("#status")).to_have_text("cancelled")
    expect(page.get_by_role("button", name="Cancel run")).to_have_count(0)
    assert run.status() == "cancelled"


def test_page_follows_a_steered_run_to_its_end_without_reloading(stack, page):
    run = stack.start(
        ["echo", {"text": "a"}], ["wait_for", {"gate": "go"}], ["echo", {"text": "b"}], "Finished."
    )
    page.goto(f"{stack.runs}/{run.id}")
    expect(page.locator(".runs-unfinished")).to_contain_text("wait_for")
    page.locator(".runs-turn").first.evaluate("row => window.firstRow = row")
    page.get_by_label("Message to steer with").fill("Be brief")
    press(page, "Steer")
    expect(page.locator("#notice")).to_contain_text("next call")
    stack.open_gate("go")

    expect(page.locator("#status")).to_have_text("completed")
    expect(page.locator(".runs-turn .runs-label")).to_have_text([f"turn {n}" for n in range(1, 5)])
    expect(page.locator(".runs-sizes > div")).to_have_count(4)
    expect(page.locator(".runs-unfinished")).to_have_count(0)
    expect(page.locator("#transcript")).to_contain_text(re.compile("Be brief.*Finished", re.DOTALL))
    expect(page.locator(".metric-grid")).to_contain_text(f"{run.info().usage.total_tokens:,}")
    assert page.evaluate("firstRow.isConnected")


def test_markup_from_users_models_and_tools_stays_text(stack, page):
    def markup(source):
        return f"\"'></div><img class=planted src=x onerror=alert(1)><script>alert(1)</script>{source}"

    run = stack.start(
        ["echo_approved", {"text": markup("result")}],
        [markup("name"), {markup("key"): 1}],
        {"refuse": markup("error")},
        until="waiting",
        metadata={"<b class=planted>": markup("metadata")},
        session_id=markup("session"),
    )

    def check(*sources):
        for source in sources:
            expect(page.locator("#runs")).to_contain_text(f"<script>alert(1)</script>{source}")
        assert page.locator(".planted, #runs script").count() == 0

    page.goto(f"{stack.runs}/{run.id}")
    check("metadata", "result")
    expect(page.locator(".runs-from-user")).to_contain_text("<img class=planted")
    press(page, "Approve")
    expect(page.locator("#status")).to_have_text("failed")
    expect(page.locator(".runs-from-tool").first).to_contain_text(markup("result"))
    check("error", "key")
    page.reload()
    check("error", "key", "result")
    page.locator(".runs-facts a").first.click()
    expect(page.get_by_label("Session")).to_have_value(markup("session"))
    check("error")


def test_runs_and_tasks_link_to_each_other(stack, page, stranger):
    run = stack.start("Linked.", until="completed")
    wait_until(lambda: "turn:clerk" in stranger.get(f"/runs/{run.id}/tasks").text)

    page.goto(f"{stack.runs}/{run.id}")
    page.get_by_role("link", name="Celery tasks").click()
    page.get_by_role("link", name="turn:clerk").click()
    page.locator(f'a[href$="/task/{run.id}"]').click()

    expect(page).to_have_url(f"{stack.runs}/{run.id}")
    assert stranger.get("/task/no-such-task").status_code == 404


def test_transcript_shows_each_summary_after_the_messages_that_it_replaced(stack, owner):
    calls = [["echo", {"text": f"record {number} ", "times": 130}] for number in range(24)]
    run = stack.start(*calls, "Read.", agent="reader", until="completed", session_id="records")
    session = stack.client.session("records")
    last = owner.get(f"/runs/{run.id}").text
    earlier = owner.get(
        f"/runs/{run.id}" + html.unescape(re.search(r'href="([^"]*)">Earlier<', last)[1])
    ).text

    positions = re.findall(r'id="message-(\d+)"', earlier + last)
    assert list(map(int, positions)) == list(range(1, len(session.transcript()) + 1))
    ranges = [tuple(map(int, each)) for each in re.findall(r">messages (\d+)–(\d+)<", earlier + last)]
    assert len(ranges) == len(session.summaries()) > 1
    assert [first for first, _ in ranges] == [1, *(end + 1 for _, end in ranges[:-1])]
    whole = [each.seq + 1 for each in session.context() if each.role == "tool" and not each.kind]
    assert min(whole) - 2 == ranges[-1][1]
    assert "compacted from" in last and "The gist of the records." in last


def test_delegated_run_is_linked_and_its_approval_is_given_from_its_parent(stack, owner):
    task = json.dumps([["echo_approved", {"text": "from below"}], "Child done."])
    call = ["delegate_to_agent", {"target_agent": "clerk", "prompt": task}]
    run = stack.start(call, "Lead done.", agent="lead", until="waiting")
    (approval,) = run.pending_approvals()

    assert listed(owner.get("/runs?status=approval"))[0] == approval.run_id
    assert listed(owner.get(f"/runs/{run.id}")) == [approval.run_id]
    assert f'href="{PREFIX}/runs/{run.id}"' in owner.get(f"/runs/{approval.run_id}").text
    owner.post(f"/runs/{run.id}/approve", data={"call": approval.execution_id}, headers=OWN_PAGE)
    assert run.result(60).content == "Lead done."


def test_list_filters_and_pages(stack, stranger):
    options = {"countdown": 3600, "metadata": {"batch": "a=b", "shop": "north"}}
    runs = [stack.client.submit("clerk", "Later", **options) for _ in range(55)]
    odd = stack.client.submit("lead", "Later", countdown=3600, metadata={"batch": "a=b"}, session_id="s/1")

    first = stranger.get("/runs", params={"metadata": ["batch=a=b", "shop=north", ""], "status": "queued"})
    older = html.unescape(re.search(r'href="/ops([^"]*)">Older', first.text)[1])
    assert sorted(listed(first) + listed(stranger.get(older))) == sorted(run.id for run in runs)
    assert listed(stranger.get("/runs", params={"agent": "lead", "metadata": "batch=a=b"})) == [odd.id]
    assert listed(stranger.get("/runs", params={"session": "s/1"})) == [odd.id]
    assert "waits to start" in stranger.get(f"/runs/{odd.id}").text


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/runs?status=lost", 400, "Unknown status"),
        ("/runs?metadata=batch", 400, "KEY=VALUE"),
        ("/runs?agent=%ff", 400, "UTF-8"),
        ("/runs?before=gone", 404, "No run has the id"),
        ("/runs/gone", 404, "No run has the id"),
        ("/runs/gone?upto=-1", 400, "upto"),
        ("/runs/gone?before=x", 400, "before"),
        ("/runs/gone?before=0-0", 400, "before"),
    ],
)
def test_bad_address_is_refused_with_its_cause(stranger, path, status, cause):
    response = stranger.get(path)
    assert response.status_code == status and cause in response.text


def test_odd_and_long_text_is_shown_and_can_be_read_whole(stack, owner):
    run = stack.start(["echo_approved", {"text": "a\u202eb"}], "x" * 9000 + "end", until="waiting")
    assert "a\\u202eb" in owner.get(f"/runs/{run.id}").text
    run.steer("half \ud800 a pair")
    run.approve(run.pending_approvals()[0].execution_id)
    run.result(60)

    text = owner.get(f"/runs/{run.id}").raise_for_status().text
    assert "half \\ud800 a pair" in text
    whole = owner.get(re.findall(r'href="/ops([^"]*)">Whole text', text)[-1])
    assert whole.text == "x" * 9000 + "end" and whole.headers["Content-Type"].startswith("text/plain")


def test_without_a_login_no_conversation_shows_and_deps_never_do(stack, owner, stranger):
    replies = ["echo", {"text": "private-1"}], ["private-2", {}], ["misbehave", {"how": "raise"}]
    replies += ["echo_approved", {"text": "private-3"}], {"refuse": "private-4"}
    run = stack.start(*replies, until="waiting", deps={"token": "hidden-dep"})
    paths = ["/runs", "/runs?live=1"]
    paths += [f"/runs/{run.id}{end}" for end in ("", "?live=1", "/tasks", "/messages/0", "/messages/2")]

    def read(visitor):
        return "".join(visitor.get(path).text for path in paths)

    public, private = read(stranger), read(owner)
    run.steer("private-5")
    run.deny(run.pending_approvals()[0].execution_id, "private-6")
    assert run.result(60).status == "failed"
    public, private = public + read(stranger), private + read(owner)

    assert not re.search(r"private-\d|no such row", public) and 'method="post"' not in public
    assert all(name in public for name in ("echo_approved", "misbehave", "turn 4"))
    assert all(f"private-{number}" in private for number in range(1, 7))
    assert "hidden-dep" not in public + private


def test_run_that_ends_during_a_call_shows_no_failed_turn_to_anyone(stack, owner, stranger):
    run = stack.start(["wait_for", {"gate": "late"}], until="failed", limits={"timeout_seconds": 3})
    for visitor in (owner, stranger):
        text = visitor.get(f"/runs/{run.id}").text
        assert "turn 1" in text and "turn 2" not in text


def test_flowers_own_pages_hold_no_conversation_under_any_host_name(stack, stranger):
    replies = ["echo", {"text": "quiet-1"}], ["quiet-2", {}], ["echo", {"quiet-3": 1}]
    replies += ["misbehave", {"how": "raise"}], {"refuse": "quiet-4"}
    run = stack.start(*replies, until="failed", deps={"token": "quiet-5"}, metadata={"key": "quiet-6"})

    def read(path):
        return stranger.get(path, headers={"Host": "proxy.example"}).raise_for_status()

    def tasks():
        return {name: task for name, task in read("/api/tasks").json().items() if run.id in name}

    wait_until(lambda: "The run failed" in str(tasks()))
    paths = ["/", "/tasks", "/broker", "/metrics", "/api/tasks", "/api/workers"]
    paths += [f"/worker/{name}" for name in read("/api/workers?refresh=1").json()]
    paths += [f"/task/{name}" for name in tasks()]
    shown = "".join(read(path).text for path in paths)

    assert "tool:misbehave" in shown and "ValueError" in shown
    assert not re.search(r"quiet-\d|no such row", shown)


def test_action_needs_the_login_and_one_of_flowers_own_pages(stack, owner, stranger):
    run = stack.client.submit("clerk", "Later", countdown=3600)
    cancel, script = f"/runs/{run.id}/cancel", {"X-Requested-With": "fetch"}
    refused = [
        stranger.post(cancel, headers=OWN_PAGE),
        owner.post(cancel),
        owner.post(cancel, headers={**script, "Sec-Fetch-Site": "cross-site"}),
        owner.post(cancel, headers={**script, "Sec-Fetch-Site": "same-site"}),
        owner.post(cancel, headers={**script, "Origin": "http://127.0.0.1:1"}),
        owner.post(cancel, headers={**script, "Origin": "null"}),
        owner.post(cancel, headers={**OWN_PAGE, "Host": "rebound.example"}),
        stranger.get("/runs", headers={"Host": "rebound.example"}),
    ]
    assert [response.status_code for response in refused] == [403] * len(refused)
    assert owner.get(cancel).status_code == 405
    assert not any(name.startswith("access-control") for name in owner.options(cancel).headers)
    assert run.status() == "queued"

    assert owner.post(f"/runs/{run.id}/retry", headers=OWN_PAGE).status_code == 409
    assert "message" in owner.post(f"/runs/{run.id}/steer", headers=OWN_PAGE).json()["error"]
    assert owner.post(cancel, headers=OWN_PAGE).json() == {"notice": "Cancelled."}


def test_private_link_is_exchanged_for_a_cookie_and_left_nowhere(stack):
    token = stack.link.partition("token=")[2]
    response = request(stack.link)
    cookie = response.headers["Set-Cookie"]

    assert (response.status_code, response.headers["Location"]) == (303, f"{PREFIX}/runs")
    assert "HttpOnly" in cookie and "SameSite=Lax" in cookie and token not in cookie
    for wrong in (token[:-1], "é"):
        refused = request(stack.runs, params={"token": wrong})
        assert refused.status_code == 403 and "celeriac" not in refused.headers.get("Set-Cookie", "")
    assert stack.process.output().count(token[:-1]) == 1


def test_with_a_password_the_tab_has_flowers_login(stack, locked):
    run = stack.start("Behind the password.", until="completed")
    address = f"{locked}/{run.id}"

    assert (
        request(address).status_code
        == request(f"{address}/cancel", "POST", headers=OWN_PAGE).status_code
        == 401
    )
    assert "Behind the password." in request(address, auth=LOGIN).text
    assert request(f"{address}/cancel", "POST", auth=LOGIN).status_code == 403
    assert request(f"{address}/cancel", "POST", auth=LOGIN, headers=OWN_PAGE).status_code == 200


def test_terminate_cancels_the_run_for_whoever_logged_in_at_a_runs_page(stack, tab, locked):
    def is_listening():
        probe = stack.client.submit("clerk", "Is Flower there?")
        probe.result(60)
        return "turn:clerk" in request(f"{locked}/{probe.id}/tasks", auth=LOGIN).text

    wait_until(is_listening)
    run = stack.start(["wait_for", {"gate": "terminated"}])
    tasks = f"{locked}/{run.id}/tasks"
    started = re.compile("tool:wait_for.*?>STARTED<", re.DOTALL)
    wait_until(lambda: started.search(request(tasks, auth=LOGIN).text))

    with tab.context.browser.new_context(
        http_credentials={"username": LOGIN[0], "password": LOGIN[1]}
    ) as visit:
        page = visit.new_page()
        page.goto(tasks)
        page.get_by_role("link", name="tool:wait_for").click()
        page.wait_for_load_state()
        press(page, "Terminate")
        expect(page.locator(".toast")).to_contain_text("Revoked")

    assert run.result(60).status == "cancelled"
    wait_until(lambda: ">REVOKED<" in request(tasks, auth=LOGIN).text)
