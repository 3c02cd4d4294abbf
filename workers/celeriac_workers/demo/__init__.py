"""The bundled example: an agent reads part of Python's standard library, with too little room for it."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from celeriac.config.models import ModelConfig

AGENT_ID = "demo"
PROMPT = (
    "The folder holds Python's email package. List its files, then read the start of each public module, "
    "four at a time. Say in one line what each module is for, and name any that you did not get to."
)
_AGENT = {
    "id": AGENT_ID,
    "instructions": "You explain source code. Call several tools at once when you can, and never guess.",
    "tools": [f"{__name__}.files:list_files", f"{__name__}.files:read_file"],
    "limits": {"max_tool_calls": 15, "max_parallel_tools": 4},
    # Far less than a model can take, so that a short job needs a summary of several chunks.
    "context": {
        "trigger_tokens": 12_000,
        "preserve_recent_turns": 1,
        "summary": {"max_tokens": 600, "prompt_max_tokens": 4_000},
    },
}


@contextmanager
def agents_file(real_model: ModelConfig | None) -> Iterator[Path]:
    """The demo's agents file. With no `real_model`, the scripted model is served for as long as it exists."""
    from celeriac.testing import ScriptedModel
    from celeriac_workers.demo.script import reply

    with ExitStack() as stack:
        if real_model is None:
            model = stack.enter_context(ScriptedModel(reply, context_window=32_000, delay=0.2)).config()
        else:
            model = real_model.model_dump(exclude_defaults=True)
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="celeriac-"))) / "demo.json"
        path.write_text(json.dumps({"agents": [{**_AGENT, "model": model}]}))
        yield path
