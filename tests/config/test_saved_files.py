"""Files as people save them, files past the limits, and garbage."""

import contextlib
import json

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from celeriac._support import bounds as limits
from celeriac._support.textfiles import decode_text, read_text
from celeriac.config import describe, load_agents, models
from celeriac.errors import ConfigError, InputError

CLEAN = """\
agents:
  - id: café
    instructions: |
      It’s ${WHO}.
      Be brief. 🥬
    model: {provider: openai, name: gpt-4o, options: {temperature: 0.5}}
    limits: {max_tool_calls: 10000}
    context: {strategy: sliding-window, recall: true, summary: {model: small, placement: tool_pair}}
    compress_tool_results: {min_chars: 10}
    fallback_models: [{name: o3, price: {input: 1, output: 2}, headers: {A: b}}]
    delegates: [café]
    mcp_servers: [{name: s, command: serve, args: [x], idempotent: [a]}]
"""
SAVES = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "notepad-unicode": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16-le-unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16-be-unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
}
fuzz = settings(
    derandomize=True, deadline=None, database=None, max_examples=120, suppress_health_check=list(HealthCheck)
)


@pytest.fixture
def clean(write):
    write("WHO=Zoë\n", ".env")
    return load_agents(write(CLEAN))


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_encodings_and_line_ends_give_the_same_result_as_a_clean_file(write, clean, save):
    write(save("WHO=Zoë\nOTHER=1\n"), ".env")
    as_json = json.dumps(yaml.safe_load(CLEAN), indent="\t")
    assert load_agents(write(save(CLEAN))) == load_agents(write(save(as_json), "agents.json")) == clean
    assert read_text(write(save(CLEAN), "prompt.txt"), 10_000) == CLEAN


@pytest.mark.parametrize(
    ("plain", "typed"),
    [("10000", number) for number in ("'10000'", "10_000", "'10_000'", "1e4", "10000.0", "010000")]
    + [
        ("0.5", "'0.5'"),
        ("openai", "OpenAI"),
        ("sliding-window", "Sliding_Window"),
        ("tool_pair", "toolPair"),
        ("true", "Yes"),
        ("true", "'TRUE'"),
    ],
)
def test_other_ways_to_type_a_value_mean_the_same(write, clean, plain, typed):
    assert load_agents(write(CLEAN.replace(plain, typed))) == clean


@pytest.mark.parametrize("text", ["007", "no", "4.10", "2024-01-02", "1:30"])
def test_text_that_looks_like_another_type_stays_as_written(agent, text):
    assert agent(f"name: {text}").name == text


@pytest.mark.parametrize("number", ["10,000", "10.000", "10k", "1:30"])
def test_an_ambiguous_number_is_refused_not_guessed(agent, refusal, number):
    assert f"line 4: agents[0].limits.max_tool_calls is '{number}'" in refusal(
        agent, f"limits:\n  max_tool_calls: {number}"
    )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.yaml", "agents:\n- id: café".encode("cp1252"), "line 2: byte 0xE9 .* Windows code page"),
        ("a.yaml", "agents:\n- id: a".encode("utf-16")[:-1], "line 2: .* cut short"),
        ("a.yaml", "agents:\n\t- id: a", "line 2: .* not tabs"),
        ("a.yaml", "agents:\n- id:\xa0a\n  model: o1", "line 3: .* no-break space"),
        ("a.yaml", "```yaml\nagents:\n```", "line 1: .* Markdown fence"),
        ("a.yaml", "agents:\n- id: a\x1b", "line 2: .* U\\+001B"),
        ("a.json", '{"agents": [\n{"id": "a",}]}', "line 2: .* remove the comma"),
        ("a.json", '{\n// mine\n"agents": []}', "line 2: .* no comments"),
        ("a.json", '{"agents": [],\n"agents": []}', "line 2: duplicate key"),
        ("a.json", '{"agents": [\n{"id": "\\ud800"}]}', "line 2: .* not valid Unicode"),
    ],
)
def test_a_file_that_cannot_be_read_safely_names_the_cause_and_line(write, name, content, cause):
    with pytest.raises(ConfigError, match=f"{name}, {cause}"):
        load_agents(write(content, name))


def test_a_nul_or_a_lone_carriage_return_inside_text_is_kept():
    assert decode_text(b"a\0b 10%\r20%\r\n!", "prompt") == "a\0b 10%\r20%\n!"


def test_an_endless_file_is_refused_at_the_limit():
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read_text("/dev/zero", 1000)


def aliases(levels, width):
    return "x-0: &a0 [x]\n" + "".join(f"x-{n + 1}: &a{n + 1} [{f'*a{n},' * width}]\n" for n in range(levels))


PAST_A_LIMIT = {
    "size": ("a.yaml", lambda: "#" * (limits.MAX_AGENTS_FILE_BYTES + 1), "larger than the limit"),
    "yaml-depth": ("a.yaml", lambda: "[" * 100_000, "nested deeper"),
    "json-depth": ("a.json", lambda: "[" * 100_000, "nested deeper"),
    "alias-depth": ("a.yaml", lambda: aliases(100, 1), "nested deeper"),
    "alias-bomb": ("a.yaml", lambda: aliases(12, 10), "with aliases expanded"),
    "alias-cycle": ("a.yaml", lambda: "agents: &a [*a]", "no complete anchor"),
    "long-aliases": (
        "a.yaml",
        lambda: f"x-a: &a {'x' * 500_000}\nagents: [{'*a,' * 1000}]",
        "once all is expanded",
    ),
}


@pytest.mark.parametrize(("name", "make", "cause"), PAST_A_LIMIT.values(), ids=PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused(write, refusal, name, make, cause):
    assert cause in refusal(load_agents, write(make(), name))


def loads_or_is_refused(path):
    with contextlib.suppress(ConfigError):
        agents = load_agents(path)
        assert agents and json.dumps([describe(agent) for agent in agents.values()], allow_nan=False)


NOISE = st.binary(max_size=8) | st.sampled_from(
    [s.encode() for s in (*"{}[]:,&*!|>'\"#%\n\t\0?-", "${", "<<: ", "\\u", "\\")]
)
KEYS = sorted({key for section in models.Section.__subclasses__() for key in section.model_fields})
KEYS = st.sampled_from([*KEYS, "summarization", "contextStrategy", "maxToken", "summaryModel", "seed"])
WORDS = st.sampled_from(
    ["", " ", "a:b", "a::c", "o1", "custom", "none", "${WHO}", "1e999", "9" * 5000, "http://["]
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["\0", "\ud800", "²", "a\nb"])
    | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@fuzz
@given(
    st.sampled_from(["agents.yaml", "agents.json", ".env"]),
    st.lists(st.tuples(st.integers(0, 600), NOISE), min_size=1, max_size=3),
)
def test_damaged_bytes_load_or_give_a_config_error(write, name, edits):
    files = {
        "agents.yaml": CLEAN,
        "agents.json": json.dumps(yaml.safe_load(CLEAN)),
        ".env": 'WHO="Zoë"\nB=${WHO}\n',
    }
    paths = {key: write(text, key) for key, text in files.items()}
    data = bytearray(files[name].encode())
    for place, noise in edits:
        place %= len(data) + 1
        data[place : place + place % 3] = noise
    write(bytes(data), name)
    loads_or_is_refused(paths["agents.yaml" if name == ".env" else name])


def containers(data):
    if isinstance(data, dict | list):
        yield data
        for child in data.values() if isinstance(data, dict) else data:
            yield from containers(child)


@fuzz
@given(st.data())
def test_any_value_under_any_key_loads_or_gives_a_config_error(write, clean, data):
    document = yaml.load(CLEAN, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    target = data.draw(st.sampled_from(list(containers(document))))
    key = data.draw(st.sampled_from(list(target)) | KEYS) if isinstance(target, dict) else 0
    target[key] = data.draw(VALUES)
    loads_or_is_refused(write(json.dumps(document), "agents.json"))
