"""The short fault run, and proof that its checker can fail."""

from tests.chaos.evidence import Broken
from tests.chaos.faults import KINDS
from tests.chaos.harness import run_chaos

FEATURES = {"summarization", "tool_limit_finalize", "approval_decided", "delegation", "run_retried", "retry"}
BUGS = {
    "unfenced": Broken.STALE,
    "early_start": Broken.EARLY,
    "no_token_limit": Broken.TOKENS,
    "deps_kept": Broken.SECRET,
    "failures_unlisted": Broken.LISTING,
    "failures_unannounced": Broken.FINISH,
}


def test_every_promise_holds_under_faults(tmp_path):
    # Each worker's start costs seconds. The upgrade has five, and a change of file is a `terminate` too.
    kinds = [kind for kind in KINDS if kind not in ("upgrade", "terminate")]
    report = run_chaos(tmp_path, seed=1, runs=50, fault_count=len(kinds), workers=2, kinds=kinds, gap=0.3)
    assert report.broken == {}
    assert report.statuses.total() > 50
    assert report.events.keys() >= FEATURES | {"call_deferred"}
    assert report.model_faults["outage"]


def test_checker_finds_planted_bugs(tmp_path):
    weights = {"slow": 1, "later": 0.3, "metered": 0, "frugal": 0}
    options = {"kinds": ["pause"], "weights": weights, "bugs": list(BUGS)}
    # On a busy machine, a pause can end before the other worker has taken a step over.
    report = run_chaos(tmp_path, seed=1, runs=36, fault_count=3, workers=2, **options)
    assert report.broken.keys() >= set(BUGS.values())
