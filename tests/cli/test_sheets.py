"""Batches as spreadsheets save them."""

import json

import pytest

from celeriac import InputError
from celeriac_workers.cli.batches.reading import read_batch

SHEET = 'Ticket|Prompt|Session ID\n7|"Grüße, €5; ""so""\n\nand\tmore"|s\n||\n\n|b|\n'
PROMPTS = ['Grüße, €5; "so"\n\nand\tmore', "b"]


@pytest.fixture
def read(tmp_path):
    def read(content, name="jobs.csv", encoding=None, **defaults):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_batch(tmp_path / name, {"agent_id": "a", **defaults}, encoding)

    return read


def prompts(batch):
    return [entry.job["prompt"] for entry in batch.entries]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_sheet_reads_the_same_however_it_was_saved(read, encoding, delimiter):
    for above in ("", "sep=|\n", "June, by ticket||\n||\n", 'sep=|\n"June"\n'):
        for name, newline in (("jobs.csv", "\r\n"), ("unknown", "\n"), ("jobs.txt", "\r")):
            text = (above + SHEET).replace("|", delimiter).replace("\n", newline)
            batch = read(text.encode(encoding), name)
            assert prompts(batch) == PROMPTS and batch.delimiter == delimiter
            assert [entry.job["metadata"] for entry in batch.entries] == [{"Ticket": "7"}, {}]
            assert batch.entries[0].job["session_id"] == "s"
            notes = " ".join(batch.notes)
            assert ("Windows-1252" in notes, "skipped 1 row" in notes) == (
                encoding == "cp1252",
                "June" in above,
            )


@pytest.mark.parametrize("name", ["jobs.csv", "unknown"])
@pytest.mark.parametrize("text", ['"prompt"\n"a, b"\n"c; d"\n', "Title\nPrompt\na, b\nc; d"])
def test_one_column_is_not_split_and_its_header_is_no_job(read, name, text):
    assert prompts(read(text, name)) == ["a, b", "c; d"]


def test_json_strings_stay_jobs_when_one_of_them_is_the_word_prompt(read):
    assert prompts(read('"a"\n"b"\n"prompt"\n', "unknown")) == ["a", "b", "prompt"]
    assert prompts(read('"prompt"\n"b"\n', "jobs.jsonl")) == ["prompt", "b"]


def test_a_named_encoding_is_used_and_not_announced(read):
    batch = read("prompt\nŁódź".encode("cp1250"), encoding="cp1250")
    assert (prompts(batch), batch.notes) == (["Łódź"], [])
    with pytest.raises(InputError, match="Unknown encoding"):
        read("prompt\na", encoding="klingon")


@pytest.mark.parametrize("five", [5, 5.0, "5", "5.0"])
def test_numbers_may_be_written_as_text_or_with_a_point(read, five):
    line = {"prompt": "a", "priority": five, "countdown": five, "limits": {"max_tool_calls": five}}
    sheet = f"prompt,priority,countdown,max_tool_calls\na,{five},{five},{five}"
    for batch in (read(json.dumps(line), "jobs.jsonl"), read(sheet)):
        job = batch.entries[0].job
        assert (repr(job["priority"]), job["countdown"], float(job["limits"]["max_tool_calls"])) == (
            "5",
            5,
            5,
        )


def test_a_row_adds_to_the_flags_and_keeps_its_deps_out_of_its_columns(read):
    sheet = 'prompt,eta,deps,note,note,\na,2030-01-31 09:00,"{""k"": 1}",x,y,z\n'
    (entry,) = read(sheet, metadata={"batch": "june"}, countdown=5, deps={"other": 2}).entries
    assert entry.columns == {"note": "x", "note (column 5)": "y", "column 6": "z"}
    assert entry.job["metadata"] == {"batch": "june", **entry.columns}
    assert entry.job["deps"] == {"k": 1} and "countdown" not in entry.job


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("question,id\na,1", "column named prompt"),
        ("prompt,id\n", "holds no jobs"),
        ('prompt,id\n"a\nb",1\n,2', "line 4: the job has no prompt"),
        ("prompt,id\na, b,1", "line 2: the row has 3 cells"),
        ('prompt,id\n"a,1\nb,2', "line 2: a cell that starts with"),
        ("prompt,agent,agent_id\na,b,c", "line 1: two columns give agent_id"),
        ("prompt,priority\na,1.5", "line 2: The priority must be a whole number"),
        ("prompt,priority\na,1.000", "line 2: The priority must be a whole number"),
        ("prompt,deps\na,hunter2", "line 2: the column deps takes JSON"),
        ("prompt\nGrüße\ncaf".encode() + b"\xe9", "line 3: byte 0xE9.*--encoding"),
        ("prompt,attachments\na,absent.png", "line 2: Cannot read .*absent.png"),
        (b"PK\x03\x04\x14\x00", "Save the sheet as CSV"),
    ],
)
def test_a_bad_sheet_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(content)
    assert "hunter2" not in str(refusal.value)
