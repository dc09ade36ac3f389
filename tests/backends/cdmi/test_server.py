"""The test server keeps to the standard, so that a sloppy client cannot pass against it."""

import base64
import email
import hashlib
import json
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest

from tests.servers.cdmi.messages import CAPABILITY, CONTAINER, OBJECT, VERSION
from tests.servers.cdmi.tree import crc16

PERIOD = "2020-01-01T00:00:00.000000Z/{}-01-01T00:00:00.000000Z"


class Wire:
    """Bare HTTP, which shares no code with the client under test."""

    def __init__(self, server):
        self.server, self.is_2 = server, not server.quirks.versions
        self.update = "PATCH" if self.is_2 else "PUT"

    def plain(self, method, path, body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if body is not None:
            headers.setdefault("Content-Type", "application/octet-stream")
        with closing(HTTPConnection(self.server.origin.removeprefix("http://"))) as connection:
            connection.request(method, self.server.quirks.root + path, body, headers)
            reply = connection.getresponse()
            return SimpleNamespace(status=reply.status, headers=reply.headers, body=reply.read())

    def cdmi(self, method, target, fields=None, **headers):
        """``target`` is in the 1.x spelling."""
        path = target.partition("?")[0]
        kind = CAPABILITY if "cdmi_cap" in path else CONTAINER if path.endswith("/") else OBJECT
        headers = {"Accept": kind, "Content_Type": kind} | headers
        if self.is_2:
            target = target.replace(";", "&").replace(":", "=")
        else:
            headers.setdefault(VERSION, self.server.quirks.versions[0])
        return self.plain(method, target, None if fields is None else json.dumps(fields), **headers)

    def get(self, target):
        return json.loads(self.cdmi("GET", target).body)

    def value(self, path):
        return self.plain("GET", path).body


@pytest.fixture(params=["1.1", "2.0"])
def wire(request, start_cdmi):
    wire = Wire(start_cdmi(request.param, auth=None))
    assert wire.cdmi("PUT", "c/", {}).status == 201
    fields = {"value": "hello", "metadata": {"a": "1", "b": "2"}}
    assert wire.cdmi("PUT", "c/t", fields).status == 201
    return wire


def test_versions(wire):
    offered = wire.cdmi("GET", "cdmi_capabilities/", **{VERSION: "1.0.2, 1.1, 9"})
    unversioned = wire.plain("GET", "cdmi_capabilities/", Accept=CAPABILITY)
    if wire.is_2:
        assert (offered.status, unversioned.status) == (400, 200)
    else:
        assert (offered.headers[VERSION], unversioned.status) == ("1.1", 400)
        assert wire.cdmi("GET", "c/", **{VERSION: "1.0.1h"}).status == 400


def test_the_other_dialect_is_refused(wire):
    query = "?childrenrange;children:0-0" if wire.is_2 else "?childrenrange&children=0-0"
    headers = {"Accept": CONTAINER} | ({} if wire.is_2 else {VERSION: "1.1"})
    assert wire.plain("GET", "c/" + query, **headers).status == 400
    assert wire.cdmi("PUT" if wire.is_2 else "PATCH", "c/t", {}).status in (405, 409)


def test_wrong_requests(wire):
    assert wire.plain("GET", "c").status == 301
    assert wire.plain("HEAD", "c/t").status == 405
    assert wire.cdmi("GET", "c/t", Accept=CONTAINER).status == 406
    assert wire.cdmi("PUT", "d", {}, Content_Type=CONTAINER).status == 400
    assert wire.cdmi("PUT", "cdmi_d/", {}).status == 400
    assert wire.cdmi("PUT", "no/d/", {}).status == 404
    for fields in (
        {"value": "x", "copy": "/c/t"},
        {"value": "!", "valuetransferencoding": "base64"},
        {"metadata": {"cdmi_mine": "1"}},
        {"metadata": {"n": 1}},
        {"metadata": {"cdmi_retention_period": "2030"}},
    ):
        assert wire.cdmi("PUT", "c/new", fields).status == 400
    assert wire.cdmi("GET", "c/t", Accept=OBJECT + "+json").status == 200


def test_containers(wire):
    assert wire.plain("PUT", "c/d/").status == 201
    assert wire.cdmi("PUT", "c/r", {"reference": "/elsewhere"}).status == 201
    assert wire.plain("GET", "c/r").status == 302
    assert list(wire.get("c/").items())[-2:] == [
        ("childrenrange", "0-2"),
        ("children", ["d/", "r?", "t"]),
    ]
    assert wire.get("c/?childrenrange;children:2-9") == {"childrenrange": "2-2", "children": ["t"]}
    assert wire.get("c/d/?childrenrange") == {"childrenrange": ""}
    assert wire.plain("DELETE", "c/").status == 204
    assert not list(wire.server.tree.folder.iterdir())


def test_values(wire):
    assert wire.get("c/t?valuerange;value:3-9") == {"valuerange": "3-4", "value": "bG8="}
    assert wire.plain("GET", "c/t", Range="bytes=-2").body == b"lo"
    wire.cdmi(wire.update, "c/t", {"value": "aGk="})
    assert wire.value("c/t") == b"aGk=", "an omitted encoding stays as it was"
    wire.cdmi(wire.update, "c/t?value:1-2", {"value": base64.b64encode(b"__").decode()})
    assert wire.value("c/t") == b"a__="
    wire.plain("PUT", "c/p", b"ab", Content_Range="bytes 2-3/6", X_CDMI_Partial="true")
    assert wire.get("c/p?completionStatus;value") == {"completionStatus": "Processing"}
    wire.plain(wire.update, "c/p", b"cd", Content_Range="bytes 4-5/6")
    assert wire.value("c/p") == b"\0\0abcd"


def test_multipart(wire):
    body = (
        f'--b\r\nContent-Type: {OBJECT}\r\n\r\n{{"metadata": {{"m": "1"}}}}\r\n'.encode()
        + b"--b\r\nContent-Type: application/octet-stream\r\n\r\n\xff\x00\r\n--b--"
    )
    assert wire.plain("PUT", "c/m", body, Content_Type="multipart/mixed; boundary=b").status == 201
    reply = wire.plain("GET", "c/m", Accept="multipart/mixed")
    head = f"Content-Type: {reply.headers['Content-Type']}\r\n\r\n".encode()
    fields, value = email.message_from_bytes(head + reply.body).get_payload()
    assert json.loads(fields.get_payload())["metadata"]["m"] == "1"
    assert value.get_payload(decode=True) == b"\xff\x00"


def test_metadata(wire):
    named = "c/t?metadata:a;metadata:c"
    assert wire.cdmi(wire.update, named, {"metadata": {"c": "3", "d": "4"}}).status == 204
    assert wire.server.tree.find(["c", "t"]).metadata == {"b": "2", "c": "3"}
    wire.cdmi(wire.update, "c/t", {"metadata": {"cdmi_value_hash": "SHA160"}})
    assert wire.get("c/t?metadata:b;metadata:cdmi_hash") == {
        "metadata": {"cdmi_hash": hashlib.sha1(b"hello").hexdigest().upper()}
    }


def test_identifiers_copy_and_move(wire):
    assert crc16(bytes.fromhex("00007ED900100000022876A8DE0BC0FD")) == 0xD891
    identifier = wire.get("c/t")["objectID"]
    raw = bytes.fromhex(identifier)
    assert (raw[5], crc16(raw[:6] + b"\0\0" + raw[8:]).to_bytes(2)) == (len(raw), raw[6:8])
    wire.cdmi("PUT", "c/copy", {"copy": wire.server.quirks.root + "c/t"})
    wire.cdmi("PUT", "c/moved", {"move": wire.server.quirks.root + "c/t"})
    assert wire.get("c/")["children"] == ["copy", "moved"]
    assert wire.get(f"cdmi_objectid/{identifier.lower()}")["objectName"] == "moved"
    assert wire.value("c/copy") == b"hello"


def test_retention_and_holds(wire):
    def protect(path, name, value):
        return wire.cdmi(wire.update, f"{path}?metadata:{name}", {"metadata": {name: value}}).status

    assert protect("c/t", "cdmi_retention_period", PERIOD.format(2998)) == 204
    assert protect("c/t", "cdmi_retention_period", PERIOD.format(2999)) == 204
    assert protect("c/t", "cdmi_retention_period", PERIOD.format(2500)) == 403
    assert wire.plain("DELETE", "c/").status == 403
    wire.cdmi("PUT", "c/over", {"metadata": {"cdmi_retention_period": PERIOD.format(2021)}})
    assert wire.plain(wire.update, "c/over", b"x").status == 403
    assert wire.plain("DELETE", "c/over").status == 204
    wire.cdmi("PUT", "c/held", {"metadata": {"cdmi_hold_id": ["case"]}})
    assert protect("c/held", "cdmi_hold_id", []) == 403
    assert wire.plain("DELETE", "c/held").status == 403


def test_onedata_mode(start_cdmi):
    wire = Wire(start_cdmi("onedata", auth=None))
    wire.plain("PUT", "space/e", b"")
    wire.plain(
        "PUT", "space/t", b"abc", Content_Range="bytes 5-7/8", Content_Type="a/b;charset=utf-8"
    )
    assert wire.value("space/t") == b"abc"
    assert wire.get("space/t?value:1-1") == {"value": "b"}
    assert wire.cdmi("PUT", "other/", {}).status == 403
    assert wire.cdmi("GET", "space/", **{VERSION: "1.0.2"}).status == 400
    assert wire.cdmi("GET", "space/t/").status == 302
    assert wire.cdmi("GET", "space/?children:0-2").status == 400
    assert wire.cdmi("GET", "space/t?metadata:a-b").status == 400
    wire.cdmi("PUT", "space/e", {"metadata": {"cdmi_value_hash": "SHA256"}})
    fields = json.loads(wire.plain("GET", "space/e", **{VERSION: "1.1"}).body)
    assert (fields["valuerange"], fields["capabilitiesURI"][0]) == ("0--1", "c")
    assert len(fields["objectID"]) > 80
    assert "." not in fields["metadata"]["cdmi_mtime"]
    assert "cdmi_value_hash" not in fields["metadata"]


def test_scality_mode(start_cdmi):
    wire = Wire(start_cdmi("scality", auth=None))
    assert wire.cdmi("PUT", "a", {"value": "x" * 2**21}).status == 400
    assert wire.plain("PUT", "a", b"x" * 2**21).status == 201
