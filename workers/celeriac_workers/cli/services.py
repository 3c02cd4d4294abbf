"""Commands that run until they are stopped, and the one that checks on them."""

import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Literal

from typer import Exit, Option

from celeriac.errors import CeleriacError
from celeriac_workers.cli.options import File
from celeriac_workers.cli.output import EXIT_FAILED, report, worker_log
from celeriac_workers.monitoring.wording import counted, line

LOOPBACK = "127.0.0.1"

Role = Annotated[
    Literal["all", "turns", "tools", "summaries"], Option(case_sensitive=False, help="Which steps to take.")
]
Concurrency = Annotated[int | None, Option(min=1, metavar="N", help="Steps at once, in each process.")]
Pool = Annotated[
    Literal["threads", "prefork"] | None,
    Option(case_sensitive=False, help="Default: threads. With prefork, a hung tool can be killed."),
]
Processes = Annotated[int | None, Option(min=1, metavar="N", help="Worker processes. Default: 1.")]
LogLevel = Annotated[Literal["debug", "info", "warning", "error"], Option(case_sensitive=False)]
Host = Annotated[str, Option(metavar="ADDRESS", help="The address to listen on.")]
FlowerPort = Annotated[
    int | None,
    Option(min=0, max=65535, metavar="N", help="Flower's port. Default: 5555, or any if it is taken."),
]
User = Annotated[str, Option(envvar="CELERIAC_FLOWER_USER", metavar="NAME", help="Flower's user name.")]
Password = Annotated[
    str | None,
    Option(envvar="CELERIAC_FLOWER_PASSWORD", metavar="TEXT", help="Flower's; or CELERIAC_FLOWER_PASSWORD."),
]


def up(
    file: File,
    concurrency: Concurrency = None,
    pool: Pool = None,
    processes: Processes = None,
    loglevel: LogLevel = "warning",
    host: Host = LOOPBACK,
    port: FlowerPort = None,
    user: User = "celeriac",
    password: Password = None,
) -> None:
    """Run the embedded server, workers and Flower until stopped."""
    from celeriac import Client
    from celeriac_workers.cli.project import activate_file
    from celeriac_workers.monitoring.flower import Dashboard, check_exposure
    from celeriac_workers.monitoring.runs_tab import add_runs_tab
    from celeriac_workers.processes.stack import Workers, deployment

    check_exposure(host, password)
    agents = activate_file(file)
    with _ending_the_process(), deployment() as settings, Client(settings.redis_url) as client:
        dashboard = Dashboard(settings, host, port, user, password)
        runs = add_runs_tab(dashboard, settings)
        with Workers(
            settings,
            file,
            log=worker_log,
            concurrency=concurrency,
            pool=pool,
            processes=processes,
            loglevel=loglevel,
        ) as workers:
            workers.wait_until_ready(client)
            print(f"Agents: {line(', '.join(agents))}")
            print(f"Redis:  {line(settings.redis_url)}")
            if runs and dashboard.access.has_login:
                print(f"Runs:   {runs}")
            elif runs:
                print(f"Runs:   {runs}?token={dashboard.access.invite()} (private: it logs you in)")
            print(f"Flower: {dashboard.url}")
            print(
                f'Ready. Try: celeriac submit {line(next(iter(agents)))} "Hello" --wait. Ctrl-C stops it all.'
            )
            dashboard.serve(workers.check)


def worker(
    file: File,
    role: Role = "all",
    concurrency: Concurrency = None,
    pool: Pool = None,
    processes: Processes = None,
    queues: Annotated[
        list[str] | None, Option("--queues", "--queue", "-Q", metavar="A,B", help="In place of the role's.")
    ] = None,
    name: Annotated[str | None, Option("--name", metavar="NAME", help="Default: ROLE-PID@HOST.")] = None,
    loglevel: LogLevel = "warning",
) -> None:
    """Run a Celery worker until stopped."""
    from celeriac_workers.processes.serve import become_supervisor

    names = [part.strip() for each in queues or () for part in each.split(",") if part.strip()]
    become_supervisor(
        agents_file=str(file),
        role=role,
        concurrency=concurrency,
        pool=pool,
        processes=processes,
        queues=names or None,
        name=name,
        loglevel=loglevel,
    )


def flower(
    host: Host = LOOPBACK, port: FlowerPort = None, user: User = "celeriac", password: Password = None
) -> None:
    """Run Flower for this deployment."""
    from celeriac_workers.monitoring.flower import Dashboard, check_exposure
    from celeriac_workers.monitoring.runs_tab import add_runs_tab
    from celeriac_workers.processes.stack import deployment

    check_exposure(host, password)
    with _ending_the_process(), deployment() as settings:
        dashboard = Dashboard(settings, host, port, user, password)
        runs = add_runs_tab(dashboard, settings)
        print(f"Flower: {dashboard.url}")
        if runs:
            print(f"Runs:   {runs}")
        dashboard.serve()


def metrics(
    host: Host = LOOPBACK, port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0: any.")] = 9464
) -> None:
    """Serve Prometheus metrics for this deployment."""
    from celeriac import Client
    from celeriac_workers.monitoring.metrics import serve_metrics
    from celeriac_workers.processes.stack import deployment

    with (
        suppress(KeyboardInterrupt),
        deployment(create=False) as settings,
        Client(settings.redis_url) as client,
        serve_metrics(client, host, port) as bound,
    ):
        print(f"Metrics: http://{f'[{host}]' if ':' in host else host}:{bound}/metrics")
        while True:
            time.sleep(3600)


def health(
    role: Annotated[
        Literal["turns", "tools", "summaries"] | None, Option(help="Only this role's workers.")
    ] = None,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="Only the worker of this name.")
    ] = None,
) -> None:
    """Exit with 0 if this host's workers are consuming, else with 1."""
    from celeriac import Client
    from celeriac.settings import Settings

    host = socket.gethostname()
    try:
        with Client() as client:
            here = [each for each in client.overview().workers if each.host == host]
        if role:
            here = [each for each in here if Settings.from_env().queue(role) in each.queues]
        if name:
            here = [each for each in here if f"{each.name}@".startswith((f"{name}@", f"{name}."))]
        stuck = ", ".join(each.name for each in here if not each.consuming)
        problem = (
            f"not consuming: {stuck}" if stuck else "" if here else f"no such worker reports from {host}"
        )
    except CeleriacError as error:
        problem = str(error)
    if problem:
        print(line(f"Unhealthy: {problem}"))
        raise Exit(EXIT_FAILED)
    print(f"Healthy: {counted(len(here), 'worker')} consuming")


@contextmanager
def _ending_the_process() -> Iterator[None]:
    """Flower's threads can wait forever on a broker that has gone, and a normal exit would wait for them."""
    status = 0
    try:
        yield
    except KeyboardInterrupt:
        pass
    except CeleriacError as error:
        status = report(error)
    sys.stdout.flush()
    os._exit(status)
