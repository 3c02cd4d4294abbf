"""The models that the manual, the examples and the messages suggest."""

import re
from pathlib import Path

from tests.providers.catalog import deprecated

ROOT = Path(__file__).parents[2]
PLACES = ("README.md", "*.y*ml", "deploy/**/*", "docs/**/*", "examples/**/*", "shared/**/*", "workers/**/*")
SUFFIXES = (".md", ".py", ".yaml", ".yml")
# It describes old models too, and suggests none.
TABLES = ("window_tables.py", "windows.py")


def test_no_model_that_we_suggest_is_deprecated():
    gone = deprecated()
    assert "gpt-4o-mini" in gone, "the SDK no longer marks deprecated models in the way that is read here"
    files = [path for place in PLACES for path in ROOT.glob(place) if path.suffix in SUFFIXES]
    named = {
        (name, str(path.relative_to(ROOT)))
        for path in files
        if path.name not in TABLES
        for name in re.findall(r"[a-z][\w.-]*\w", path.read_text(encoding="utf-8"))
    }
    assert any(name.startswith("gpt-") for name, _ in named)
    assert sorted(pair for pair in named if pair[0] in gone) == []
