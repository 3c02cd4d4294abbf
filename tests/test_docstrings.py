"""Every public class, function and method can be used from an editor."""

import inspect

import pytest

import celeriac
import celeriac.testing
import celeriac_tasks.providers
import celeriac_workers


def undocumented(name, value):
    if not (inspect.isclass(value) or inspect.isfunction(value) or isinstance(value, property)):
        return
    # A dataclass with no docstring is given its signature as one.
    if not value.__doc__ or value.__doc__.startswith(f"{name}("):
        yield name
    for member, inner in vars(value).items() if inspect.isclass(value) else ():
        if not member.startswith(("_", "model_")):
            yield from undocumented(f"{name}.{member}", inner)


@pytest.mark.parametrize("package", [celeriac, celeriac.testing, celeriac_tasks.providers, celeriac_workers])
def test_public_names_have_docstrings(package):
    assert [found for name in package.__all__ for found in undocumented(name, getattr(package, name))] == []
