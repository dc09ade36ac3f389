"""The server on a loopback port, and the faults of the wire."""

import io
import re
import socket
import threading
import uuid
from collections import deque, namedtuple
from contextlib import suppress
from dataclasses import dataclass, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tests.servers.cdmi.access import Gate, tls
from tests.servers.cdmi.messages import Reply, Request, page
from tests.servers.cdmi.quirks import MODES
from tests.servers.cdmi.service import Service

_PIECE = 1 << 18

Seen = namedtuple("Seen", "method target headers")


@dataclass
class Fault:
    what: object
    method: str | None
    target: str
    times: float
    skip: int
    hits: int = 0


class CdmiServer:
    """Serves from threads of this process until ``close``. ``switches`` change a mode's quirks."""

    def __init__(
        self, folder, mode="1.1", *, secure=False, client_certificate=False, port=0, **switches
    ):
        self.quirks = replace(MODES[mode], **switches)
        self.service = Service(Path(folder) / "values", self.quirks)
        self.tree, self.gate = self.service.tree, Gate(self.quirks.auth)
        self.requests = deque(maxlen=50_000)
        self.faults, self.connections, self.closing = [], set(), threading.Event()
        self.context, self._tls_environment = None, {}
        if secure or client_certificate:
            made = tls(Path(folder), client_certificate=client_certificate)
            self.context, self._tls_environment = made
        self._http = _Listener(("127.0.0.1", port), _Handler)
        self._http.cdmi = self
        self.origin = f"http{'s' if self.context else ''}://127.0.0.1:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()

    @property
    def environment(self):
        """The variables that a client needs."""
        return self.gate.environment | self._tls_environment

    def location(self, name=None):
        """Return the location of a container that does not exist yet, or of the one named."""
        space = "".join(f"{space}/" for space in self.quirks.spaces[:1])
        return f"cdmi+{self.origin}{self.quirks.root}{space}{name or uuid.uuid4().hex}"

    def node(self, location, key=""):
        """Return what the server holds under a key of a location, or None."""
        path = unquote(urlsplit(location).path + "/").removeprefix(self.quirks.root) + key
        return self.tree.find(filter(None, path.split("/")))

    def file(self, location, key):
        """Return the file that holds an object's value, to be damaged or removed."""
        return self.node(location, key).file

    def inject(self, what, method=None, target="", *, times=float("inf"), skip=0):
        """Spoil requests whose target matches a pattern, after letting ``skip`` of them pass.

        ``what`` is a status, a ``Reply``, or one of:

        - ``html``: 200 with a page, and nothing is done
        - ``stall``: no answer; ``stall reply``: silence half-way through the body
        - ``cut request``, ``cut reply``: the connection closes half-way through that body
        - ``lose reply``: the request is carried out, then the connection closes
        - ``no length``: the body ends where the connection does; ``no length, cut``: too early
        - ``flip``: a bit of the request's body changes on the way
        - a function, called before the request is served, that may return one of the above
        """
        self.faults.append(fault := Fault(what, method, target, times, skip))
        return fault

    def fault_for(self, method, target):
        with self.tree.lock:
            for fault in self.faults:
                if fault.method in (None, method) and re.search(fault.target, target):
                    fault.skip -= 1
                    if fault.skip < 0 and fault.hits < fault.times:
                        fault.hits += 1
                        return fault.what() if callable(fault.what) else fault.what
        return None

    def close(self):
        self.closing.set()
        self._http.shutdown()
        self._http.server_close()
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class _Listener(ThreadingHTTPServer):
    request_queue_size = 128

    def finish_request(self, connection, address):
        # Clients hang up and fail handshakes on purpose. Any other error is the server's own.
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.cdmi.context:
                connection = self.cdmi.context.wrap_socket(connection, server_side=True)
            self.cdmi.connections.add(connection)
            try:
                super().finish_request(connection, address)
            finally:
                self.cdmi.connections.discard(connection)
                self.shutdown_request(connection)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = _PIECE

    def version_string(self):
        return "sirf-storage test server"

    def log_message(self, *_):
        pass

    def handle_expect_100(self):
        super().handle_expect_100()
        self.wfile.flush()
        return True

    def serve(self):
        cdmi = self.server.cdmi
        cdmi.requests.append(Seen(self.command, self.path, self.headers))
        fault = cdmi.fault_for(self.command, self.path)
        body = self._body(fault)
        if fault == "stall":
            self._hang_up(stall=True)
        if isinstance(fault, Reply):
            reply = fault
        elif fault == "html" or isinstance(fault, int):
            reply = page(200 if fault == "html" else fault, "Please try later")
        elif cdmi.gate.admits(self.command, self.path, self.headers):
            path, _, query = self.path.partition("?")
            reply = cdmi.service.answer(Request(self.command, path, query, self.headers, body))
        else:
            reply = Reply(401, {"WWW-Authenticate": cdmi.gate.challenge})
        with reply.file or io.BytesIO(reply.body) as source:
            deque(body, maxlen=0)
            if fault == "lose reply":
                self._hang_up()
            self._send(reply, source, reply.length if reply.file else len(reply.body), fault)

    do_GET = do_HEAD = do_PUT = do_PATCH = do_POST = do_DELETE = serve

    def _body(self, fault):
        length = int(self.headers.get("Content-Length", 0))
        if "Transfer-Encoding" in self.headers:
            pieces = self._chunked()
        else:
            pieces = self._exactly(length // 2 if fault == "cut request" else length)
        for number, piece in enumerate(pieces):
            yield bytes([piece[0] ^ 1]) + piece[1:] if fault == "flip" and not number else piece
        if fault == "cut request":
            self._hang_up()

    def _exactly(self, length):
        while length:
            if not (piece := self.rfile.read1(min(length, _PIECE))):
                self._hang_up()
            length -= len(piece)
            yield piece

    def _chunked(self):
        while True:
            if not (line := self.rfile.readline(100)):
                self._hang_up()
            yield from self._exactly(length := int(line.partition(b";")[0], 16))
            self.rfile.readline(2)
            if not length:
                return

    def _send(self, reply, source, length, fault):
        unframed = fault in ("no length", "no length, cut")
        has_body = reply.status != 204 and self.command != "HEAD"
        chunked = self.server.cdmi.quirks.chunks_replies and has_body and not unframed
        self.send_response(reply.status)
        for name, value in reply.headers.items():
            self.send_header(name, value)
        if unframed:
            self.send_header("Connection", "close")
        elif chunked:
            self.send_header("Transfer-Encoding", "chunked")
        elif reply.status != 204:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        broken = fault in ("cut reply", "stall reply", "no length, cut")
        left = length // 2 if broken else length
        while has_body and left:
            if not (piece := source.read(min(left, _PIECE))):
                self._hang_up()
            left -= len(piece)
            self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)
        if broken:
            self._hang_up(stall=fault == "stall reply")
        if chunked:
            self.wfile.write(b"0\r\n\r\n")

    def _hang_up(self, *, stall=False):
        self.wfile.flush()
        if stall:
            self.server.cdmi.closing.wait()
        raise ConnectionAbortedError
