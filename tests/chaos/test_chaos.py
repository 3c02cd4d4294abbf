"""The short fault run, and proof that its checker can fail."""

from tests.chaos.checker import STALE
from tests.chaos.faults import KINDS
from tests.chaos.harness import run_chaos

FEATURES = {"summarization", "tool_limit_finalize", "approval_decided", "delegation", "run_retried", "retry"}


def test_every_promise_holds_under_every_kind_of_fault(tmp_path):
    report = run_chaos(tmp_path, seed=1, runs=50, fault_count=len(KINDS), workers=2)
    assert report.broken == {}
    assert report.statuses.total() > 50
    assert report.events.keys() >= FEATURES


def test_checker_fails_when_fencing_is_switched_off(tmp_path):
    options = {"kinds": ["pause"], "weights": {"slow": 1}, "fencing": False}
    report = run_chaos(tmp_path, seed=1, runs=16, fault_count=1, workers=2, **options)
    assert report.violations[STALE]
