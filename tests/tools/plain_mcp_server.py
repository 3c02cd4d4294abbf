"""An HTTP MCP server with no SDK, so that it can bend the protocol, and tell who sent what."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def listed(name, **more):
    return {"name": name, "inputSchema": {"type": "object"}, **more}


def text(words):
    return {"type": "text", "text": words}


class Refusal(Exception):
    """Raise it in `list_tools` or `call_tool` to answer with a JSON-RPC error."""


class PlainServer(ThreadingHTTPServer):
    """Set `list_tools(user, cursor)` and `call_tool(user, name)`. A user is an Authorization header."""

    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/mcp"
        self.reset()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def reset(self):
        self.instructions = None
        self.list_tools = lambda user, cursor: {"tools": [listed("ask")]}
        self.call_tool = lambda user, name: {"content": [text("done")]}
        self.open_sessions = {}
        self.requests = []
        """The method, the sender, and the user who opened the session."""

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, user = self.server, self.headers["Authorization"]
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        method, params = request["method"], request.get("params") or {}
        if method == "server/discover" or "id" not in request:
            return self._send(400 if "id" in request else 202)
        session = self.headers["Mcp-Session-Id"] or uuid.uuid4().hex
        server.requests.append((method, user, server.open_sessions.setdefault(session, user)))
        try:
            answer = {"result": self._result(method, params, user)}
        except Refusal as refusal:
            answer = {"error": {"code": -32602, "message": str(refusal)}}
        return self._send(
            200, json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}).encode(), session
        )

    def _result(self, method, params, user):
        if method == "tools/list":
            return self.server.list_tools(user, params.get("cursor"))
        if method == "tools/call":
            return self.server.call_tool(user, params["name"])
        return {
            "protocolVersion": "2025-06-18",
            "capabilities": {"tools": {}},
            "serverInfo": {"name": "plain", "version": "1"},
            "instructions": self.server.instructions,
        }

    def do_GET(self):
        self._send(405)

    def do_DELETE(self):
        self.server.open_sessions.pop(self.headers["Mcp-Session-Id"], None)
        self._send(200)

    def _send(self, status, body=b"", session=None):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        if session:
            self.send_header("Mcp-Session-Id", session)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass
