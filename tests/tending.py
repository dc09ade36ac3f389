"""Configurations for tests, and a receiver of notifications and pings on loopback."""

import json
import os
import threading
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest import mock

import sirf_core
from sirf_core.store import Store
from sirf_core.tending import members


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    return json.dumps(value, default=str, ensure_ascii=False)


def configure(folder, locations, tend=None, **collection):
    """Have the first location be the source of a collection ``deeds``, and the others its copies.

    The variable is put back by the fixture that gives each test its own finding aid.
    """
    source, *copies = locations
    tables = {
        "locations": locations,
        "collections": {"deeds": {"source": source, "copies": copies, **collection}},
        "tend": tend or {},
    }
    path = Path(folder) / "config.toml"
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in tables.items()))
    os.environ["SIRF_CONFIG"] = str(path)
    return path


def tend_pair(folder, source, copy, **collection):
    """Tend two containers, of which the copy may be a store that is open."""
    places = [place.location if isinstance(place, Store) else place for place in (source, copy)]
    locations = {Path(place).name: place for place in map(str, places)}
    configure(folder, locations, **collection)
    real = members.open_named

    def open_named(named):
        is_given = isinstance(copy, Store) and named.location == copy.location
        return nullcontext(copy) if is_given else real(named)

    with mock.patch.object(members, "open_named", open_named):
        return sirf_core.tend()


def statuses(found):
    return sorted((trouble.location or trouble.name, trouble.status) for trouble in found)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.pings += self.server.status == 200
        self.answer()

    def do_POST(self):
        sent = json.loads(self.rfile.read(int(self.headers["content-length"])))
        if self.server.status == 200:
            self.server.messages.append(f"{sent['title']}\n{sent['message']}")
        self.answer()

    def answer(self):
        self.send_response(self.server.status)
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Receiver(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.messages, self.pings, self.status = [], 0, 200
        address = f"127.0.0.1:{self.server_port}"
        self.settings = {"notify": f"json://{address}/s3cret", "ping": f"http://{address}/s3cret"}

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def take(self):
        """Return all that has come since the last call, as one text."""
        messages, self.messages = self.messages, []
        return "\n".join(messages)
