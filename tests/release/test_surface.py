"""All that the release made public remains. `pin.py` wrote surface.json from the release itself."""

import json

import pytest

from tests.release.pin import PINNED, observe
from tests.release.plays import AGENTS

RELEASED = json.loads(PINNED.read_text())
# Its position has another name. The section `tasks` shows that both ways to pass it still work.
del RELEASED["names"]["celeriac_workers.register_tasks(agents_file)"]


@pytest.fixture(scope="module")
def today(make_module_lab):
    return observe(make_module_lab(AGENTS), released=False)


def breaks(released, today):
    """What would break a program of the release. Additions do not, unless they are required."""
    for name, value in released.items():
        if name not in today:
            yield f"{name}: is gone"
        elif name.endswith(" requires"):
            if added := set(today[name]) - set(value):
                yield f"{name}: also {sorted(added)}"
        elif today[name] != value:
            yield f"{name}: was {value!r}, is {today[name]!r}"


@pytest.mark.parametrize("section", RELEASED)
def test_the_releases_surface_remains(today, section):
    found = list(breaks(RELEASED[section], today[section]))
    assert not found, "\n".join(found)


def test_a_removal_a_change_and_a_required_addition_are_breaks_but_other_additions_are_not():
    released = {"f(a)": "keyword-only", "f(a) default": "1", "f() requires": []}
    assert list(breaks(released, {**released, "f(b)": "keyword-only"})) == []
    assert list(breaks(released, {"f(a) default": "2", "f() requires": ["b"]})) == [
        "f(a): is gone",
        "f(a) default: was '1', is '2'",
        "f() requires: also ['b']",
    ]
