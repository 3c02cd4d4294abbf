import pytest

from celeriac import InputError, ToolError
from celeriac.config.models import ModelConfig
from celeriac_workers.cli.batches.reading import read_batch
from celeriac_workers.cli.inputs import read_prompt
from celeriac_workers.cli.staffing import replace_model
from celeriac_workers.demo import files

DEFAULTS = {"agent_id": "a", "session_id": None, "idempotency_key": None, "history": None, "limits": None}
BATCH = '{"prompt": "Grüße\u2028!"}\n\n  {"Prompt": "b", "agent": "other", "sessionId": 7}\n"c"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_prompts_and_batches_read_the_same_however_they_were_saved(tmp_path, encoding, newline):
    path = tmp_path / "file"
    path.write_text(BATCH, encoding, newline=newline)
    entries = read_batch(path, DEFAULTS).entries
    jobs = [(each.line, each.job["agent_id"], each.job["session_id"], each.job["prompt"]) for each in entries]
    assert jobs == [(1, "a", None, "Grüße\u2028!"), (3, "other", "7", "b"), (4, "a", None, "c")]
    assert read_prompt(None, path) == BATCH.rstrip("\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"plain words", "not valid JSON"),
        (b'["a", "b"]', "not a JSON object"),
        (b'{"promt": "a"}', "nearest is 'prompt'"),
        (b'{"prompt": "a", "prompt": "b"}', "twice"),
        (b'{"prompt": "a", "session": "x", "session_id": "y"}', "twice"),
        (b'{"session": "x"}', "no prompt"),
        (b'{"prompt": 5}', "must be a string"),
        (b'{"prompt": "a", "limits": {"max_tool_calls": -1}}', "max_tool_calls"),
        (b'{"prompt": "a", "idempotency_key": "k"}', "line 1 has the same idempotency key"),
        (b'"caf\xe9"', "code page"),
        pytest.param(b"[" * 100_000, "nested too deeply", id="nesting"),
    ],
)
def test_one_bad_line_refuses_the_batch_and_is_named(tmp_path, line, cause):
    path = tmp_path / "jobs.jsonl"
    path.write_bytes(b'{"prompt": "fine", "idempotency_key": "k"}\n' + line)
    with pytest.raises(InputError, match=f"jobs.jsonl, line 2: .*{cause}"):
        read_batch(path, DEFAULTS)


def test_another_model_keeps_the_endpoint_and_its_headers_only_within_one_provider():
    url, headers = "http://127.0.0.1:9/v1", {"X-Key": "secret"}
    current = ModelConfig(provider="openai", name="a", base_url=url, headers=headers, context_window=99)
    same = replace_model(current, "b", None)
    assert (same.name, same.base_url, same.headers, same.context_window) == ("b", url, headers, None)
    assert replace_model(current, "claude-x", None) == ModelConfig(provider="anthropic", name="claude-x")


@pytest.mark.parametrize("path", ["../secret.py", "{outside}", "link.py", "a\0b", "absent.py", "."])
def test_the_demo_reads_nothing_outside_its_folder(tmp_path, monkeypatch, path):
    root, outside = tmp_path / "root", tmp_path / "secret.py"
    root.mkdir()
    outside.write_text("secret")
    (root / "link.py").symlink_to(outside)
    (root / "inside.py").write_text("fine")
    monkeypatch.setattr(files, "ROOT", root)
    assert files.read_file("inside.py").endswith("fine")
    with pytest.raises(ToolError):
        files.read_file(path.format(outside=outside))
