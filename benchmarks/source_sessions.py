"""Makes coding sessions from a folder of real source: a scripted agent lists, searches, reads and edits.

It takes each path and symbol from an earlier turn. Half come from the last turn, a quarter from one of its
own earlier commands, and a quarter from any earlier output, however old.
"""

import json
import random
import re

SUFFIXES = {".py", ".ts", ".tsx", ".go", ".rs", ".java", ".cc", ".cpp", ".h", ".hpp"}
SYMBOL = re.compile(r"\b(?:[A-Za-z][a-z0-9]+[A-Z]\w+|[A-Za-z]+_[A-Za-z]\w+)\b")
SESSIONS, TURNS, FILES = 6, 40, 40


def sessions_in(folder):
    paths = sorted(path for path in folder.rglob("*") if path.suffix in SUFFIXES and path.is_file())
    if not paths:
        raise SystemExit(f"{folder} holds no source files")
    conversations = []
    for seed in range(SESSIONS):
        pick = random.Random(seed)
        start = pick.randrange(max(len(paths) - FILES, 1))
        files = {
            path.relative_to(folder).as_posix(): path.read_text(errors="replace").splitlines()
            for path in paths[start : start + FILES]
        }
        conversations.append({"messages": list(_session(files, pick))})
    return {"conversations": conversations}


def _session(files, pick):
    yield {"role": "user", "content": "Find the bug and fix it."}
    commands, outputs = [], []

    def earlier(find):
        sources = pick.choice([outputs[-1:], outputs[-1:], commands, outputs])
        found = next(filter(None, map(find, pick.sample(sources, len(sources)))), None)
        return pick.choice(found or find("\n".join(outputs)) or ["main"])

    for turn in range(TURNS):
        command, output = "git ls-files", "\n".join(files)
        if turn:
            path = earlier(lambda text: [name for name in files if name in text])
            command, output = _step(files, path, earlier(SYMBOL.findall), pick)
        function = {"name": "bash", "arguments": json.dumps({"command": command})}
        yield {"role": "assistant", "content": "", "tool_calls": [{"id": "call", "function": function}]}
        yield {"role": "tool", "content": output}
        commands.append(command)
        outputs.append(output)


def _step(files, path, symbol, pick):
    action = pick.choice(["read", "read", "search", "edit"])
    if action == "read":
        start = pick.randrange(max(len(files[path]) - 80, 1))
        return f"sed -n '{start + 1},{start + 80}p' {path}", "\n".join(files[path][start : start + 80])
    if action == "edit":
        return f"sed -i '/{symbol}/d' {path}", ""
    hits = [
        f"{name}:{number}:{line[:200]}"
        for name, lines in files.items()
        for number, line in enumerate(lines, 1)
        if symbol in line
    ]
    return f"grep -rn {symbol} . | head -20", "\n".join(hits[:20])
