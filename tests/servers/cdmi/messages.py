"""Requests and replies, apart from the sockets that carry them."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from email.message import Message
from typing import BinaryIO
from urllib.parse import unquote

OBJECT = "application/cdmi-object"
CONTAINER = "application/cdmi-container"
CAPABILITY = "application/cdmi-capability"
MULTIPART = "multipart/mixed"
VERSION = "X-CDMI-Specification-Version"


@dataclass
class Request:
    method: str
    path: str
    query: str
    headers: Message
    body: Iterator[bytes]

    def __post_init__(self):
        self.content_type = _bare(self.headers.get("Content-Type", ""))
        self.accepts = [_bare(each) for each in self.headers.get("Accept", "*/*").split(",")]
        self.is_cdmi = any(
            each.startswith("application/cdmi-") for each in (self.content_type, *self.accepts)
        )


@dataclass
class Reply:
    status: int
    headers: dict = field(default_factory=dict)
    body: bytes = b""
    file: BinaryIO | None = None
    """Sent in place of ``body``: ``length`` bytes from where it stands."""
    length: int = 0


class Refusal(Exception):
    def __init__(self, status, reason, **headers):
        self.status, self.reason, self.headers = status, reason, headers


def json_reply(status, media_type, fields):
    return Reply(status, {"Content-Type": media_type}, json.dumps(fields).encode())


def page(status, text):
    return Reply(status, {"Content-Type": "text/html"}, f"<html><p>{text}</p></html>".encode())


def selection(request, quirks):
    """Return a query as (field, argument) pairs. The other dialect's spelling is refused."""
    if quirks.ignores_fields or not request.query:
        return []
    between, before, foreign = (";", ":", "[&=]") if quirks.versions else ("&", "=", "[;:]")
    if re.search(foreign, request.query):
        raise Refusal(400, "the query is in the other dialect")
    pairs = [part.partition(before)[::2] for part in request.query.split(between)]
    if not all(name.isalpha() for name, _ in pairs):
        raise Refusal(400, "malformed field name")
    if quirks.refuses_hyphen_in_query and any(n == "metadata" and "-" in a for n, a in pairs):
        raise Refusal(400, "malformed range")
    return [(name, unquote(argument)) for name, argument in pairs]


def span(text):
    """Return the start and the end, exclusive, of an inclusive range."""
    match = re.fullmatch(r"(\d+)-(\d+)", text)
    if not match or int(match[1]) > int(match[2]):
        raise Refusal(400, "malformed range")
    return int(match[1]), int(match[2]) + 1


def _bare(media_type):
    return media_type.partition(";")[0].strip().lower().removesuffix("+json")
