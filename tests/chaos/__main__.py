"""The long fault run: `python -m tests.chaos`. Exits with 1 if a promise is broken, and then keeps its logs."""

import argparse
import shutil
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.chaos.faults import KINDS
from tests.chaos.harness import LEASE, run_chaos
from tests.faults.altered import ALTERATIONS
from tests.faults.backlog import run_backlog

_IDLE_SECONDS = 60


def _counts(counter):
    return f"{counter.total():,}: " + ", ".join(f"{count:,} {name}" for name, count in counter.most_common())


def _show(report):
    print(f"Runs, delegated ones included, {_counts(report.statuses)}")
    print(f"Injected faults {_counts(Counter(fault.kind for fault in report.faults))}")
    for kind, verb in (("empty_queues", "lost"), ("duplicate_messages", "duplicated")):
        print(f"Messages {verb}: {sum(fault.messages for fault in report.faults if fault.kind == kind)}")
    print(f"Model faults {_counts(report.model_faults)}")
    print(f"Events {_counts(report.events)}\n\n checks broken")
    for promise, cases in report.violations.items():
        print(f"{report.checks[promise] or '':7}{len(cases):7}  {promise}", *cases[:10], sep="\n          ")
    print(f"\n{f'Recovery in seconds, with a lease of {LEASE}':50} count median   most  within two leases")
    for name, times in report.recovery.items():
        quick = sum(seconds <= 2 * LEASE for seconds in times)
        print(f"{name:50}{len(times):6}{statistics.median(times):7.2f}{max(times):7.2f}{quick:19}")


def _backlog_holds(folder, jobs):
    folder.mkdir()
    outcome = run_backlog(folder, jobs=jobs, idle_seconds=_IDLE_SECONDS, lease=LEASE, workers=2)
    print(
        f"\nBacklog of {jobs:,} one-step jobs: {outcome.messages_while_idle:,} messages after {_IDLE_SECONDS} s "
        f"with no worker for them, {outcome.messages:,} in all; {outcome.completed:,} completed "
        f"{outcome.seconds_to_drain:.0f} s after two workers started"
    )
    return outcome.messages_while_idle == outcome.completed == jobs and outcome.messages < 1.1 * jobs


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--faults", type=int, default=105)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--gap", type=float, default=1, help="seconds between faults")
    parser.add_argument("--workers", type=int, default=3, help="at least 2")
    parser.add_argument(
        "--backlog", type=int, default=10_000, help="jobs to queue with no worker; 0 skips this"
    )
    parser.add_argument(
        "--bugs", nargs="+", choices=ALTERATIONS, default=[], help="plant these, to see the checker notice"
    )
    parser.add_argument("--no-fencing", action="store_true", help="the same as --bugs unfenced")
    options = parser.parse_args()
    if min(options.runs, options.faults, options.workers - 1) < 1 or options.gap <= 0:
        parser.error("it takes at least one run, one fault, two workers and a gap above 0")
    folder, started = Path(tempfile.mkdtemp(prefix="chaos-")), time.monotonic()
    print(f"Seed {options.seed}; logs in {folder}", flush=True)
    report = run_chaos(
        folder,
        seed=options.seed,
        runs=options.runs,
        fault_count=options.faults,
        workers=options.workers,
        kinds=options.kinds,
        gap=options.gap,
        bugs=options.bugs + ["unfenced"] * options.no_fencing,
    )
    _show(report)
    sys.stdout.flush()
    passed = (
        not options.backlog or _backlog_holds(folder / "backlog", options.backlog)
    ) and not report.broken
    print(f"\n{'Passed' if passed else 'FAILED'} in {time.monotonic() - started:.0f} s")
    if passed:
        shutil.rmtree(folder)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
