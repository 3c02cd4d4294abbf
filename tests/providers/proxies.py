"""Loopback servers for the transport's tests: proxies, and one that sends bytes as they are given."""

import base64
import select
import socket
import ssl
import struct
import threading
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer


class Server(ThreadingTCPServer):
    """Calls `serve(connection)` for each client, inside TLS if there is a context."""

    daemon_threads = True
    block_on_close = False

    def __init__(self, serve, tls=None):
        def secured(client):
            return tls.wrap_socket(client, server_side=True) if tls else client

        class Handler(BaseRequestHandler):
            def handle(self):
                with suppress(OSError), secured(self.request) as client:
                    serve(client)

        super().__init__(("127.0.0.1", 0), Handler)
        self.port = self.server_address[1]

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def read_head(client):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (byte := client.recv(1)):
            raise ConnectionError
        head += byte
    return head


def read_request(client):
    length = int(read_head(client).partition(b"content-length: ")[2].split()[0])
    while length and (data := client.recv(length)):
        length -= len(data)


def relay(client, port, first=b""):
    with socket.create_connection(("127.0.0.1", port)) as server:
        server.sendall(first)
        other = {client: server, server: client}
        while True:
            decrypted = isinstance(client, ssl.SSLSocket) and client.pending()
            for ready in [client] if decrypted else select.select(list(other), [], [])[0]:
                if not (data := ready.recv(65536)):
                    return
                other[ready].sendall(data)


class Proxy:
    """Takes every client to one loopback port, whatever it asks for. What it asked for is kept."""

    def __init__(self, port, login=None):
        self.port, self.login, self.asked = port, login, []

    def http(self, client):
        head = read_head(client)
        self.asked.append(head.partition(b" HTTP/")[0].decode())
        if self.login and b"proxy-authorization: Basic " + base64.b64encode(self.login) not in head:
            client.sendall(b"HTTP/1.1 407 No\r\ncontent-length: 0\r\n\r\n")
        elif head.startswith(b"CONNECT"):
            client.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
            relay(client, self.port)
        else:
            relay(client, self.port, head)

    def socks(self, client):
        client.recv(100)
        client.sendall(b"\5\2" if self.login else b"\5\0")
        if self.login:
            expected = b"".join(bytes([len(part)]) + part for part in self.login.split(b":"))
            if client.recv(100)[1:] != expected:
                client.sendall(b"\1\1")
                return
            client.sendall(b"\1\0")
        request = client.recv(300)
        self.asked.append(f"SOCKS {request[5:-2].decode()}:{struct.unpack('!H', request[-2:])[0]}")
        client.sendall(b"\5\0\0\1" + bytes(6))
        relay(client, self.port)
