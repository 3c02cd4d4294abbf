"""Ollama cuts a request to the window that it runs with, and answers as if nothing had happened."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from celeriac.testing.replies import Reply, completion
from celeriac.testing.rules import request_tokens

WINDOW = 4096


class Ollama(BaseHTTPRequestHandler):
    def do_GET(self):
        loaded = [
            {"name": "other:latest", "context_length": 9},
            {"name": "llama3.1:8b", "context_length": WINDOW},
        ]
        self._send({"models": loaded} if self.path == "/api/ps" else {})

    def do_POST(self):
        sent = request_tokens(json.loads(self.rfile.read(int(self.headers["content-length"]))))
        self._send(completion(Reply("Cut." if sent > WINDOW else "Whole."), "m", min(sent, WINDOW)))

    def _send(self, body):
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *args):
        pass


@pytest.fixture
def url():
    with ThreadingHTTPServer(("127.0.0.1", 0), Ollama) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/v1"
        server.shutdown()


def test_no_answer_to_a_truncated_request_is_kept(make_lab, url):
    model = {"provider": "ollama", "name": "llama3.1:8b", "base_url": url, "context_window": None}
    lab = make_lab([{"id": "local", "model": model, "context": {"strategy": "compact"}}])
    lab.start_worker(concurrency=1)
    turn = [{"role": "user", "content": "ask " * 250}, {"role": "assistant", "content": "say " * 250}]

    assert lab.run("local", history=turn * 20)[1].content == "Whole."
    assert "OLLAMA_CONTEXT_LENGTH" in lab.run("local", "word " * 5000)[1].error
