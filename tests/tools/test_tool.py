from __future__ import annotations

import asyncio
import dataclasses
import datetime
import decimal
import enum
import functools
import json
import sys
import threading
from typing import TYPE_CHECKING, Annotated, Literal

import pytest
from celery import Celery
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from celeriac import Agent
from celeriac._support.imports import import_object
from celeriac.errors import ConfigError
from celeriac.messages import ToolCall
from celeriac.tools import ToolContext, ToolError, as_tools, render_result, tool
from celeriac.tools.exact_numbers import EXACT, exact_arguments, parse_exactly
from celeriac_tasks.runtime.agents import check_agent

if TYPE_CHECKING:
    from fractions import Fraction

CONTEXT = ToolContext("agent", "session", "run", "execution", 1)


def call(function, /, **arguments):
    return as_tools(function)[0].bind(arguments, CONTEXT)()


@tool(idempotent=True, timeout=30)
def search(query: str, context: ToolContext, limit: int = 5) -> Fraction:
    """Search the catalogue.

    Args:
        query: Words to look for.
        context: Not for the model.
    """
    return query, limit, context


class Colour(enum.StrEnum):
    RED = "red"


class Book(BaseModel):
    model_config = ConfigDict(strict=True)
    title: str
    out: datetime.date


def test_the_schema_comes_from_the_signature_and_docstring():
    assert dataclasses.asdict(search.schema) == {
        "name": "search",
        "description": "Search the catalogue.",
        "parameters": {
            "type": "object",
            "properties": {
                "query": {"type": "string", "description": "Words to look for."},
                "limit": {"type": "integer", "default": 5},
            },
            "required": ["query"],
            "additionalProperties": False,
        },
    }


@pytest.mark.parametrize(
    "doc", ["Find.\n\n:param q: Words.", "Find.\n\nParameters\n----------\nq : str\n    Words.\n"]
)
def test_sphinx_and_numpy_docstrings_describe_parameters_too(doc):
    def find(q: str): ...

    find.__doc__ = doc
    assert (tool(find).description, tool(find).parameters["properties"]["q"]["description"]) == (
        "Find.",
        "Words.",
    )


@pytest.mark.parametrize(
    "parameters",
    [
        "Args:\n    q: Words\n        to find.\n\nRaises:\n    KeyError: Never.",
        "Keyword Args:\n    q (str): Words\n        to find.",
        ":param q: Words\n    to find.\n:type q: str\n:raises KeyError: Never.",
        "@param q: Words\n    to find.",
        "Parameters\n----------\nq : str\n    Words\n    to find.",
    ],
)
@pytest.mark.parametrize(
    "rest",
    [
        "Note:\n    It is slow.",
        "Note: it is slow.",
        "Never call it twice.\nIt costs money.",
        "Returns:\n    Titles.\n\nAsk first.\n\nWarning:\n    It is slow.",
        "Notes\n-----\nIt is slow.",
        ".. note:: It is slow.",
    ],
)
def test_all_of_a_docstring_but_its_parameters_and_exceptions_is_the_description(parameters, rest):
    def find(q: str): ...

    find.__doc__ = f"Find.\n\n{parameters}\n\n{rest}"
    assert tool(find).description == f"Find.\n\n{rest}"
    assert tool(find).parameters["properties"]["q"]["description"].split() == ["Words", "to", "find."]


def test_a_note_among_the_parameters_is_kept_and_one_on_a_fixed_parameter_is_not():
    def find(key: str, q: str):
        """Find.

        Args:
            key: Ours.
            q: Words.
            Note: It is slow.
        """

    assert tool(functools.partial(find, "k")).description == "Find.\n\nNote: It is slow."


def test_json_that_came_as_text_is_decoded_only_where_text_is_refused():
    def shelve(tags: list[str], books: list[Book] | None = None, label: str | list[str] = ""):
        return tags, books, label

    book = json.dumps({"title": "[1]", "out": "2024-01-02"})
    arguments = {"tags": '["a"]', "books": json.dumps([book]), "label": '["b"]'}
    before = dict(arguments)
    assert tool(shelve).bind(arguments, CONTEXT)() == (["a"], [Book.model_validate_json(book)], '["b"]')
    assert arguments == before
    for wrong in ("a", '["a"', "[1]"):
        with pytest.raises(ToolError, match="tags"):
            call(shelve, tags=wrong)


def test_null_means_the_default_only_where_null_is_refused():
    def page(q: str, size: int = 5, start: int = Field(1), end: int | None = 9):
        return size, start, end

    assert call(page, q="", size=None, start=None, end=None) == (5, 1, None)
    with pytest.raises(ToolError, match="q: Input should be a valid string"):
        call(page, q=None)


def test_slips_are_mended_under_a_given_schema_too():
    schema = {"properties": {"tags": {"type": "array"}, "size": {"type": "integer"}}}
    raw = tool(lambda **arguments: arguments, name="raw", parameters=schema)
    assert call(raw, tags='["a"]', size=None) == {"tags": ["a"]}


class Line(BaseModel):
    price: decimal.Decimal


def test_a_decimal_gets_every_digit_and_other_types_a_plain_float():
    def pay(amount: decimal.Decimal, lines: list[Line], rate: float):
        return amount, lines[0].price, rate

    def log(anything):
        return anything

    digits = "0.123456789012345678"
    text = f'{{"amount": {digits}, "lines": "[{{\\"price\\": {digits}}}]", "rate": {digits}}}'
    made = ToolCall("1", "pay", json.loads(text), extra={EXACT: text})
    amount, price, rate = call(pay, **exact_arguments(made))
    assert (str(amount), str(price), rate, type(rate)) == (digits, digits, float(digits), float)
    assert type(call(log, anything=parse_exactly(digits))) is float


@pytest.mark.parametrize("setting", ["hooks", "on_finish"])
def test_a_hook_that_cannot_take_its_argument_is_refused_at_load(setting):
    app = Celery(set_as_current=False, broker="memory://")

    def load(hook):
        check_agent(Agent(id="a", model="openai:gpt-4o", **{setting: [hook] if setting == "hooks" else hook}))

    def two(event, database): ...

    @functools.wraps(two)
    def supplied(event): ...

    for wrong in (lambda: 1, two, lambda *, event: 1, app.task(two, shared=False)):
        with pytest.raises(ConfigError, match="must take one argument"):
            load(wrong)
    bound_task = app.task(two, name="bound", bind=True, shared=False)
    for right in (print, [].append, lambda *all: 1, supplied, functools.partial(two, database=1), bound_task):
        load(right)


def test_a_decorated_function_stays_callable_and_options_have_defaults():
    assert search("a", None) == ("a", 5, None)
    assert search.__name__ == "search"
    plain = tool(search.function)
    assert (plain.idempotent, plain.timeout, plain.retries, plain.requires_approval) == (
        False,
        3600,
        0,
        False,
    )
    renamed = tool(search, name="find", timeout=None)
    assert (renamed.name, renamed.timeout, renamed.idempotent) == ("find", None, True)


def test_arguments_are_converted_and_the_context_is_passed():
    assert call(search, query="\ud800\0", limit="7") == ("\ud800\0", 7, CONTEXT)
    context = dataclasses.replace(CONTEXT, stop=threading.Event())
    assert not context.cancelled
    context.stop.set()
    assert context.cancelled


def test_models_arrive_built_and_only_generated_titles_are_dropped():
    def shelve(books: list[Book], colour: Colour, title: Literal["a", "b"] = "a"):
        return books, colour

    assert json.dumps(tool(shelve).parameters).count('"title":') == 2
    books, colour = call(shelve, books=[{"title": "T", "out": "2024-01-02"}], colour="red")
    assert books == [Book(title="T", out=datetime.date(2024, 1, 2))] and colour is Colour.RED


@pytest.mark.parametrize(
    ("arguments", "part"),
    [
        ({}, "query: Field required"),
        ({"query": "a", "limit": "many"}, "limit: Input should be a valid integer"),
        ({"query": "a", "lmit": 1}, "lmit: no such argument. It takes: query, limit."),
        ({"query": "a", "context": {}}, "context: no such argument"),
        ({"query": "a", "\ud800": 1}, "Invalid arguments for search"),
        ({f"{n}{'x' * 9999}": 1 for n in range(99)}, "and 95 more"),
    ],
)
def test_invalid_arguments_give_a_short_message(arguments, part):
    with pytest.raises(ToolError) as caught:
        search.bind(arguments, CONTEXT)
    assert part in str(caught.value) and len(str(caught.value)) < 2000


UNSET = object()


def test_awkward_names_kinds_and_defaults_work():
    def odd(first, second=2, /, _id: int = 0, *rest, model_config: str, json=UNSET, cap=float("inf"), **more):
        return first, second, _id, model_config, json, more

    assert list(tool(odd).parameters["properties"]) == [
        "first",
        "second",
        "_id",
        "model_config",
        "json",
        "cap",
    ]
    assert json.dumps(tool(odd).parameters, allow_nan=False)
    assert call(odd, first=1, _id="3", model_config="m", other=4) == (1, 2, 3, "m", UNSET, {"other": 4})


def test_field_constraints_aliases_and_defaults_apply():
    def mail(
        from_: Annotated[str, Field(alias="from")], copies: int = Field(1, ge=1, description="How many.")
    ):
        return from_, copies

    assert call(mail, **{"from": "me"}) == ("me", 1)
    assert tool(mail).parameters["properties"]["copies"]["description"] == "How many."
    with pytest.raises(ToolError, match=r"copies: .* 1"):
        call(mail, **{"from": "me", "copies": 0})


def test_a_validator_that_raises_anything_gives_a_tool_error():
    def pick(key): ...

    pick.__annotations__["key"] = Annotated[str, AfterValidator({}.__getitem__)]
    with pytest.raises(ToolError, match="KeyError"):
        tool(pick).bind({"key": "a"}, CONTEXT)


def test_what_a_partial_fixes_is_hidden_and_cannot_be_overridden():
    def fetch(host: str, path: str, key: str, **more):
        """Fetch a page."""
        return host, path, key

    fixed = tool(functools.partial(fetch, "here", key="secret"))
    assert (fixed.name, fixed.description, list(fixed.parameters["properties"])) == (
        "fetch",
        "Fetch a page.",
        ["path"],
    )
    assert call(fixed, path="/") == ("here", "/", "secret")
    with pytest.raises(ToolError, match="key: no such argument"):
        call(fixed, path="/", key="mine")


class Shop:
    stock = 3

    @tool(retries=2)
    def count(self, extra: int, context: ToolContext | None = None):
        return self.stock + extra, context

    def plain(self, colour: Colour):
        return colour

    async def __call__(self, colour: Colour):
        return colour


def test_methods_and_callable_objects_are_tools():
    shop = Shop()
    assert call(shop.count, extra=1) == (4, CONTEXT) and shop.count.retries == 2
    assert call(shop.plain, colour="red") is Colour.RED
    assert tool(shop).is_async and asyncio.run(call(shop, colour="red")) is Colour.RED


def test_an_async_function_works_behind_a_partial_or_a_plain_decorator():
    async def double(n: int):
        return 2 * n

    @functools.wraps(double)
    def logged(*args, **kwargs):
        return double(*args, **kwargs)

    assert [t.is_async for t in as_tools([double, functools.partial(double), [logged]])] == [
        True,
        True,
        False,
    ]
    assert asyncio.run(call(double, n=2)) == call(logged, n=2) == 4


def test_a_given_schema_is_sent_as_it_is_and_checks_the_arguments():
    schema = {"type": "object", "properties": {"a-b": {"type": "integer"}}, "required": ["a-b"]}

    @tool(parameters=schema, name="raw", description="Raw.")
    def anything(context: ToolContext, **arguments):
        return arguments, context

    assert anything.parameters == schema
    assert call(anything, **{"a-b": 1}) == ({"a-b": 1}, CONTEXT)
    with pytest.raises(ToolError, match="a-b: 'x' is not of type 'integer'"):
        call(anything, **{"a-b": "x"})


def unresolved(share: Fraction): ...
def opaque(fine: int, lock: threading.Event): ...
def yields():
    yield 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lambda: 1, "tool.name="),
        (lambda: tool(search, name="a b"), "letters, digits"),
        (lambda: tool("search"), "name='search'"),
        (lambda: tool(search, timout=1), "nearest is 'timeout'"),
        (lambda: tool(search, timeout=0), "timeout must be"),
        (lambda: tool(search, retries=True), "retries must be"),
        (lambda: tool(search, queue="a b"), "queue must be"),
        (lambda: tool(search, parameters={"type": "thing"}), "not a valid JSON Schema"),
        (lambda: tool(search, parameters={"type": "array"}), '"object"'),
        (lambda: tool(search, parameters={"properties": {"other": {}}}), "no parameter 'other'"),
        (lambda: unresolved, "'share' cannot be resolved"),
        (lambda: opaque, "'lock' has a type with no JSON form"),
        (lambda: yields, "not yield"),
        (lambda: Shop.count, "on an instance"),
        (lambda: Shop, "the class Shop"),
        (lambda: [search, 5], "not int"),
    ],
)
def test_a_bad_tool_is_a_config_error_that_names_the_cause(make, cause):
    with pytest.raises(ConfigError, match=cause):
        as_tools(make())


@dataclasses.dataclass
class Row:
    price: decimal.Decimal
    tags: set[str]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ('as "it" is', 'as "it" is'),
        (Colour.RED, "red"),
        (None, "null"),
        ({1: "é", "b": (True,)}, '{"1":"é","b":[true]}'),
        ([Book(title="T", out=datetime.date(2024, 1, 2))], '[{"title":"T","out":"2024-01-02"}]'),
        (Row(decimal.Decimal("1.10"), {"a"}), '{"price":"1.10","tags":["a"]}'),
        (["\ud800", 2**70, b"\xff"], f'["\ud800",{2**70},"\\\\xff"]'),
        ({"error": KeyError("k")}, '{"error":"\'k\'"}'),
    ],
    ids=range(8),
)
def test_a_string_result_is_sent_as_it_is_and_anything_else_as_json(value, text):
    assert render_result(value) == text and type(render_result(value)) is str


def test_a_result_that_contains_itself_is_still_rendered():
    loop = [1]
    loop.append(loop)
    assert render_result(loop) == "[1, [...]]"


def test_a_spec_may_name_a_dotted_module_and_attribute():
    assert import_object("json.decoder:JSONDecoder.decode") is json.JSONDecoder.decode


@pytest.mark.parametrize(
    ("source", "spec", "cause"),
    [
        ("", "own_module", "module:attribute"),
        ("", "absent_module:a", "No module named 'absent_module'"),
        ("", "own_module.py:a", "leave out the .py"),
        ("search = 1", "own_module:serch", "own_module.py has no attribute 'serch'. Did you mean 'search'"),
        ("\n1 / 0", "own_module:a", "ZeroDivisionError.*own_module.py, line 2"),
        ("def (", "own_module:a", "SyntaxError"),
        ("raise SystemExit(3)", "own_module:a", "SystemExit: 3"),
    ],
)
def test_a_failed_import_names_the_spec_and_the_cause(tmp_path, monkeypatch, source, spec, cause):
    (tmp_path / "own_module.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    sys.modules.pop("own_module", None)
    with pytest.raises(ConfigError, match=f"'{spec}'.*{cause}"):
        import_object(spec)
