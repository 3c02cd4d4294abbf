"""Guards on the manual as a whole: no snippet goes unrun, and no link leads nowhere."""

import re
import subprocess
import tomllib
from pathlib import PurePosixPath

import pytest

from tests.cli.shell import REPOSITORY
from tests.docs.pages import FENCE, HOW_TO, README, TUTORIAL, Command, File, read

RUN = [README, TUTORIAL, *HOW_TO]
MANUAL = sorted(
    [*REPOSITORY.glob("*.md"), *REPOSITORY.glob("docs/**/*.md"), *REPOSITORY.glob("examples/*.md")]
)


def name(page):
    return str(page.relative_to(REPOSITORY))


def unused_files(text):
    """Those that no command names, itself or through the files that it names."""
    parts = read(text)
    unused = [part for part in parts if isinstance(part, File)]
    used = "\n".join(part.line for part in parts if isinstance(part, Command))
    while found := [file for file in unused if re.search(_mention(file), used)]:
        used += "".join(file.text for file in found)
        unused = [file for file in unused if file not in found]
    return [file.name for file in unused]


def _mention(file):
    module = re.escape(".".join(PurePosixPath(file.name).with_suffix("").parts))
    return rf"\b{re.escape(file.name)}|\b{module}:\w|(from|import|-A) {module}\b"


def links(page):
    """The file and the anchor of each link inside the repository."""
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCE.sub("", page.read_text())):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", RUN, ids=name)
def test_every_block_is_a_command_or_a_file_that_a_command_uses(page):
    assert read(page.read_text())
    assert unused_files(page.read_text()) == []


@pytest.mark.parametrize("block", ["python\nprint(1)", "bash\nls", "console\nls", "csv\na,b", "\ntext"])
def test_a_block_that_nothing_would_run_is_refused(block):
    with pytest.raises(ValueError, match="nothing runs it"):
        read(f"Try this:\n\n```{block}\n```\n")


def test_a_file_that_nothing_uses_is_found():
    files = {"a.py": "import b", "b.py": "", "c.py": "import a"}
    page = "".join(f"```python\n# {file}\n{text}\n```\n" for file, text in files.items())
    assert unused_files(page + "```sh\npython a.py\n```\n") == ["c.py"]


def test_shown_output_may_differ_only_in_ids_times_and_sizes():
    command = Command("ask", "b2354kjeqgi5 took 0.1 s, 10 tokens\n...\nWe have 2.\n")
    command.check("zzzzzzzzzzzz  took 35 ms, 1,200 tokens\nany\nlines\nWe have 2.\n")
    with pytest.raises(AssertionError, match="The page shows"):
        command.check("b2354kjeqgi5 took 0.1 s, 10 tokens\nany\nWe have 3.\n")


def test_the_make_targets_and_extras_that_pages_name_exist():
    """These are not run. tests/cli/test_install.py runs the tutorial's install lines, and the demo."""
    text = "\n".join(page.read_text() for page in MANUAL)
    targets = set(re.findall(r"(?m)(?:^|`)make ([a-z-]+)(?=`|$|  | ARGS)", text))
    assert {"demo", "test"} <= targets
    subprocess.run(["make", "--dry-run", *targets], cwd=REPOSITORY, check=True, capture_output=True)
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    named = {extra for extras in re.findall(r"'\.+\[(.*?)\]'", text) for extra in extras.split(",")}
    assert named and named <= project["optional-dependencies"].keys()


@pytest.mark.parametrize("page", MANUAL, ids=name)
def test_every_link_leads_somewhere(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert set(MANUAL) - {README} - {target for target, _ in links(README)} == set()
