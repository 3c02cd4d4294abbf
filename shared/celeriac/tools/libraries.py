"""Opens the arrays, tables and records of other libraries, without importing any of them."""

import sys
from collections.abc import Callable
from typing import Any


def opener_for(value: object) -> Callable[[Any], Any] | None:
    """The function that gives this value's data in simpler types, if its library is known."""
    for module_name, class_name, opener in _OPENERS:
        # If a library is not loaded, nothing is of its classes.
        known = getattr(sys.modules.get(module_name), class_name, None)
        if known and isinstance(value, known):
            return opener
    kind: Any = type(value)
    for method in _METHODS:
        if callable(getattr(kind, method, None)):
            return getattr(kind, method)  # type: ignore[no-any-return]
    return _attrs_fields if hasattr(kind, "__attrs_attrs__") else None


def _array(value: Any) -> Any:
    array = sys.modules["numpy"].asanyarray(value)
    kind = array.dtype.kind
    if names := array.dtype.names:
        return list(array) if array.ndim else {name: array[name] for name in names}
    if kind in "mM":
        array = array.astype(str)  # Or else nanosecond dates would be bare integers.
    elif kind == "f" and array.dtype.itemsize != 8:
        array = array.astype(str).astype(float)  # Keeps 0.1 from becoming 0.10000000149.
    elif kind == "c":
        array = array.astype(complex)
    return array.tolist()


def _frame(frame: Any) -> Any:
    names = list(frame.columns)
    columns = [_cells(frame.iloc[:, place]) for place in range(len(names))]
    if not _only_counts(frame.index):
        levels = range(frame.index.nlevels)
        names = ["index" if name is None else name for name in frame.index.names] + names
        columns = [frame.index.get_level_values(level) for level in levels] + columns
    rows = zip(*columns, strict=True)
    if len(set(names)) < len(names):
        return {"columns": names, "rows": list(rows)}
    return [dict(zip(names, row, strict=True)) for row in rows]


def _series(series: Any) -> Any:
    if _only_counts(series.index):
        return _cells(series)
    pairs = zip(series.index, _cells(series), strict=True)
    return dict(pairs) if series.index.is_unique else list(pairs)


def _cells(series: Any) -> list[Any]:
    cells = _array(series.to_numpy()) if series.dtype in ("float16", "float32") else series
    return [None if missing else cell for cell, missing in zip(cells, series.isna(), strict=True)]


def _only_counts(index: Any) -> bool:
    """Whether the index is the 0, 1, 2... that says nothing about the rows."""
    counting = sys.modules["pandas"].RangeIndex(len(index))
    return index.name is None and bool(index.equals(counting))


def _django_fields(instance: Any) -> dict[str, Any]:
    """What the query loaded, annotations included. Reading anything else would cost a query for each row."""
    fields = {field.attname for field in instance._meta.concrete_fields}
    return {key: item for key, item in vars(instance).items() if key in fields or not key.startswith("_")}


def _attrs_fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in value.__attrs_attrs__}


_OPENERS: tuple[tuple[str, str, Callable[[Any], Any]], ...] = (
    ("numpy", "ndarray", _array),
    ("numpy", "generic", _array),
    ("pandas", "DataFrame", _frame),
    ("pandas", "Series", _series),
    ("pandas.api.typing", "NAType", lambda _: None),
    ("pandas.api.typing", "NaTType", lambda _: None),
    ("django.db.models", "Model", _django_fields),
    ("django.db.models", "Manager", lambda manager: manager.all()),
    ("django.db.models.fields.files", "FieldFile", str),
)
# Named tuples and SQLAlchemy's rows, tables of Polars and Arrow, and tensors.
_METHODS = ("_asdict", "to_dicts", "to_pylist", "tolist", "to_list")
