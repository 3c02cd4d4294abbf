"""Loads agents into a test's process, and takes back what that changed."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType

_lock = threading.RLock()
_open: list[ExitStack] = []


@contextmanager
def borrowed_process() -> Iterator[ExitStack]:
    """Gives a stack for whatever undoes a change to the whole process.

    A block that began later may rely on those changes. If it is still open, it undoes them instead.
    """
    undo = ExitStack()
    with _lock:
        _open.append(undo)
    try:
        yield undo
    finally:
        with _lock:
            place = _open.index(undo)
            del _open[place]
            if place == len(_open):
                undo.close()
            else:
                undo.push(_open[place].pop_all())
                _open[place].push(undo)


def is_borrowed() -> bool:
    """Whether any such block is open."""
    return bool(_open)


@contextmanager
def noting_changes(undo: ExitStack) -> Iterator[None]:
    """Tell `undo` what this block does to the environment and `sys.path`.

    Later changes are left alone, since they are the test's own and `monkeypatch` undoes them.
    """
    with _lock:
        environment, path, modules = dict(os.environ), list(sys.path), set(sys.modules)
        try:
            yield
        finally:
            for name, value in os.environ.items():
                if value != environment.get(name):
                    undo.callback(_restore_variable, name, value, environment.get(name))
            for folder in set(sys.path):
                if folder not in path:
                    undo.callback(_forget_modules, Path(folder), modules)
                for _ in range(sys.path.count(folder) - path.count(folder)):
                    undo.callback(_leave_path, folder)


def _restore_variable(name: str, ours: str, before: str | None) -> None:
    if os.environ.get(name) != ours:
        return
    if before is None:
        del os.environ[name]
    else:
        os.environ[name] = before


def _leave_path(folder: str) -> None:
    if folder in sys.path:
        sys.path.remove(folder)


def _forget_modules(folder: Path, earlier: set[str]) -> None:
    """Or the next test's `tools.py`, in another folder, would be taken for this one's."""
    loaded = sys.modules.copy()
    own = {name for name in loaded.keys() - earlier if "." not in name and _is_in(folder, loaded[name])}
    for name in loaded:
        if name.partition(".")[0] in own:
            sys.modules.pop(name, None)


def _is_in(folder: Path, module: ModuleType) -> bool:
    if not (spec := getattr(module, "__spec__", None)):
        return False
    places = spec.submodule_search_locations or ([spec.origin] if spec.has_location else [])
    return any(Path(place).parent == folder for place in places)
