"""Answers each line of its input, `[seconds, schema, answer or null]`, with a line: the problem, or null.

It ends with its input, and kills itself when a line takes too long, so it cannot outlive the server for long.
"""

import faulthandler
import json
import signal
import sys
from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.exceptions import SchemaError, best_match
from jsonschema.validators import validator_for
from referencing import Registry, Resource
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT202012, specification_with


def _fault(schema: dict[str, Any]) -> str | None:
    try:
        validator_for(schema, Draft202012Validator).check_schema(schema)
    except SchemaError as error:
        return f"{error.message:.300}"
    root = specification_with(schema.get("$schema", ""), DRAFT202012).create_resource(schema)
    return _broken_reference(root, Registry[Any]().resolver_with_root(root))


def _broken_reference(resource: Resource[Any], resolver: Any) -> str | None:
    """Found only with the answer, it would fail a run whose tools have done their work."""
    keywords = resource.contents if isinstance(resource.contents, dict) else {}
    for keyword in ("$ref", "$dynamicRef"):
        if isinstance(target := keywords.get(keyword), str):
            try:
                resolver.lookup(target)
            except (Unresolvable, ValueError):
                return f"the {keyword} {target!r:.200} names no part of it, and nothing is fetched"
    found = (_broken_reference(each, resolver.in_subresource(each)) for each in resource.subresources())
    return next(filter(None, found), None)


def _misfit(answer: str, schema: dict[str, Any]) -> str | None:
    # With a registry of its own, the validator fetches no URL.
    validator = validator_for(schema, Draft202012Validator)(schema, registry=Registry())
    error = best_match(validator.iter_errors(json.loads(answer)))
    return f"{error.json_path:.300}: {error.message:.300}" if error else None


def _die_after(seconds: float) -> None:
    """0 calls it off. Neither way needs the GIL."""
    if sys.platform != "win32":
        signal.signal(signal.SIGPROF, signal.SIG_DFL)  # A parent may have had it ignored.
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif seconds:
        faulthandler.dump_traceback_later(seconds, exit=True)
    else:
        faulthandler.cancel_dump_traceback_later()


def _main() -> None:
    for line in sys.stdin.buffer:
        if not line.endswith(b"\n"):
            return  # The server died as it wrote.
        seconds, schema, answer = json.loads(line)
        _die_after(seconds)
        try:
            problem = _fault(schema) if answer is None else _misfit(answer, schema)
        except Exception as fault:  # A $ref may lead in a circle, or to what is no schema.
            problem = f"the schema cannot be applied ({type(fault).__name__})"
        _die_after(0)
        print(json.dumps(problem), flush=True)


if __name__ == "__main__":
    _main()
