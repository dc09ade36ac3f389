"""An HTTP proxy on loopback that stands before a real server, and goes wrong when told to.

A fault is a function of an ``Exchange``. It holds each request and reply in memory.
"""

import http.client
import ssl
import threading
from contextlib import closing
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

_HOP_BY_HOP = {"connection", "expect", "transfer-encoding"}


@dataclass
class Answer:
    status: int
    headers: dict = field(default_factory=dict)
    body: bytes = b""


class Exchange(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        """Pass the request on, and return the real server's answer."""
        with closing(http.client.HTTPConnection(self.server.target, timeout=120)) as upstream:
            upstream.request(self.command, self.path, self.body or None, self.sent)
            reply = upstream.getresponse()
            return Answer(reply.status, _end_to_end(reply.getheaders()), reply.read())

    def answer(self, answer, only=None):
        """Reply. With ``only``, send that many bytes of the body and then hang up."""
        self.send_response_only(answer.status)
        length = {} if self.command == "HEAD" else {"content-length": len(answer.body)}
        for name, value in {"content-length": 0, **answer.headers, **length}.items():
            self.send_header(name, value)
        self.end_headers()
        body = b"" if self.command == "HEAD" else answer.body[:only]
        self.server.delivered += len(body)
        self.wfile.write(body)
        self.close_connection = only is not None

    def handle_request(self):
        length = int(self.headers.get("content-length", 0))
        self.body = self.rfile.read(length)
        self.sent = _end_to_end(self.headers.items())
        self.close_connection = True
        if len(self.body) == length:
            self.server.fault_for(self)(self)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = handle_request

    def log_message(self, *_):
        pass


class FaultProxy(ThreadingHTTPServer):
    """Serves on ``url`` within a ``with`` block; over TLS if given a ``trustme`` authority."""

    request_queue_size = 64

    def __init__(self, target, authority=None):
        super().__init__(("127.0.0.1", 0), Exchange)
        self.target = urlsplit(target).netloc
        self.url = f"http{'s' if authority else ''}://127.0.0.1:{self.server_port}"
        self.seen = []
        """A ``METHOD PATH`` line and the headers of every request."""
        self.delivered = 0
        """Bytes of reply bodies."""
        self.connections = set()
        self.closing = threading.Event()
        self._rules = []
        self._lock = threading.Lock()
        if authority:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def inject(self, fault, *words, times=1, after=0):
        """Apply ``fault`` to requests whose ``METHOD PATH`` line holds all these words."""
        self._rules.append({"fault": fault, "words": words, "after": after, "left": times})

    def heal(self):
        self._rules = []

    @property
    def spent(self):
        """Every fault has struck as often as it was meant to."""
        return not any(rule["left"] for rule in self._rules)

    def count(self, *words):
        return sum(all(word in line for word in words) for line, _ in self.seen)

    def fault_for(self, exchange):
        line = f"{exchange.command} {unquote(exchange.path)}"
        with self._lock:
            self.seen.append((line, exchange.sent))
            self.connections.add(exchange.client_address)
            for rule in self._rules:
                if rule["left"] and all(word in line for word in rule["words"]):
                    rule["after"] -= 1
                    if rule["after"] < 0:
                        rule["left"] -= 1
                        return rule["fault"]
        return relay

    def handle_error(self, *_):
        """Clients hang up on purpose, and servers are stopped on purpose."""


def _end_to_end(headers):
    return {name.lower(): value for name, value in headers if name.lower() not in _HOP_BY_HOP}


ALWAYS = 10**9


def relay(exchange):
    exchange.answer(exchange.forward())


def status(code, headers=None, body=b""):
    return lambda exchange: exchange.answer(Answer(code, headers or {}, body))


def web_page(code=200):
    headers = {"content-type": "text/html", "etag": '"5f3a-1b2"'}
    return status(code, headers, b"<html><body><h1>Please log in</h1></body></html>")


def edit(change):
    """Let ``change`` alter the real answer."""

    def fault(exchange):
        answer = exchange.forward()
        change(answer)
        exchange.answer(answer)

    return fault


def hang_up(exchange):
    """Close the connection without passing the request on."""


def lose_reply(exchange):
    exchange.forward()


def cut_short(exchange):
    answer = exchange.forward()
    exchange.answer(answer, only=len(answer.body) // 2)


def stall(exchange):
    exchange.server.closing.wait(60)


def stall_midway(exchange):
    cut_short(exchange)
    stall(exchange)


def corrupt_request(exchange):
    exchange.body = bytes([exchange.body[0] ^ 1]) + exchange.body[1:]
    relay(exchange)


def without(*headers):
    """Play a server that ignores these request headers."""

    def fault(exchange):
        for name in headers:
            exchange.sent.pop(name, None)
        relay(exchange)

    return fault
