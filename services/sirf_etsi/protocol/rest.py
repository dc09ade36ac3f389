"""The binding to JSON, in which the path names the operation."""

from __future__ import annotations

import json

from sirf_etsi.protocol import json_codec
from sirf_etsi.protocol.json_reading import JsonReader
from sirf_etsi.protocol.messages import Operation, Reply, Request
from sirf_etsi.protocol.payloads import Blob, Body, Spool, new_mark
from sirf_etsi.protocol.results import Failure, Malformed
from sirf_etsi.protocol.wire import LONGEST_TEXT


class JsonExchange:
    """One request and its reply."""

    def __init__(self, operation: Operation, content_type: str, spool: Spool) -> None:
        self.operation: Operation | None = operation
        self.request_id: str | None = None
        self._operation, self._reader = operation, JsonReader(spool)
        self._type = content_type.partition(";")[0].strip().lower()

    def feed(self, data: bytes) -> None:
        # A web page can make a browser send other types, with a login that it has remembered.
        if self._type != "application/json":
            raise Malformed("send the header Content-Type: application/json", 415)
        self._reader.feed(data)

    def request(self) -> Request:
        value = self._reader.close()
        given = value.get("reqId") if isinstance(value, dict) else None
        if isinstance(given, str) and len(given) <= LONGEST_TEXT:
            self.request_id = given
        return json_codec.decode(self._operation.request, value, self._reader.payloads)

    def reply(self, reply: Reply, status: int = 200) -> Body:
        mark, blobs = new_mark(), list[Blob]()

        def binary(blob: Blob) -> str:
            blobs.append(blob)
            return mark

        body = Body("application/json", status)
        body.add_filled(json.dumps(json_codec.encode(reply, binary)).encode() + b"\n", mark, blobs)
        return body

    def refusal(self, failure: Failure) -> Body:
        status = failure.status if isinstance(failure, Malformed) else 200
        return self.reply(self._operation.failed(failure.code, str(failure)), status)
