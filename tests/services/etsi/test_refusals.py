"""Requests that are wrong get a clear answer, and leave nothing behind."""

import json
import socket
import time

import pytest
import requests

import sirf_core
from sirf_etsi.profiles import STORAGE
from tests.services.etsi.clients import MTOM, PASSWORD, SOAP, b64, envelope, include, mtom, po

JSON = "application/json"
LAUGHS = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 10))


def preserving(content):
    return envelope("PreservePO", f'<Profile>{STORAGE}</Profile><PO MimeType="a/b">{content}</PO>')


ATTACHED = preserving(f"<binaryData>{include('a')}</binaryData>")
BINDING = '<s:Header><x xmlns="urn:x" s:mustUnderstand="true"/></s:Header>'
OVER_SOAP = {
    "empty": (b"", 400, "not well-formed"),
    "cut off": (envelope("Search")[:-9], 400, "not well-formed"),
    "laughs": (
        f'<!DOCTYPE a [<!ENTITY e0 "ha">{LAUGHS}]><a>&e9;</a>'.encode(),
        400,
        "document type",
    ),
    "an outside entity": (
        b'<!DOCTYPE a [<!ENTITY e SYSTEM "no-such-file">]>' + envelope("Search", "&e;"),
        400,
        "document type",
    ),
    "a document type in UTF-16": ("<!DOCTYPE a><a/>".encode("utf-16"), 400, "document type"),
    "an unknown encoding": (b'<?xml version="1.0" encoding="x"?><a/>', 400, "not well-formed"),
    "an unbound prefix": (b"<a:b/>", 400, "not well-formed"),
    "deep": (b"<a>" * 100_000, 400, "nested more than"),
    "wide": (b"<a>" + b"<b/>" * 110_000, 413, "elements"),
    "long text": (b"<a>" + b"x" * (9 << 20), 413, "larger than"),
    "an endless tag": (b'<a b="' + b"x" * (10 << 20), 413, "larger than"),
    "no envelope": (b"<a/>", 400, "no SOAP envelope"),
    "SOAP 1.1": (b'<Envelope xmlns="http://schemas.xmlsoap.org/soap/envelope/"/>', 500, "Mismatch"),
    "a binding header": (envelope("Search", header=BINDING), 500, "MustUnderstand"),
    "no operation": (envelope("Shred"), 400, "is no operation"),
    "an unknown element": (envelope("Search", "<Filtre/>"), 200, "cannot hold"),
    "a missing element": (envelope("RetrievePO"), 200, "POID is missing"),
    "an element twice": (envelope("DeletePO", "<POID>a</POID><POID>b</POID>"), 200, "only once"),
    "two documents": (preserving("<xmlData><a/><b/></xmlData>"), 200, "exactly one"),
    "no attachment": (ATTACHED, 200, "transferError"),
}
OVER_MTOM = {
    "no root": (b"nothing", 400, "no complete part"),
    "a missing part": (mtom(ATTACHED, {}), 200, "transferError"),
    "a part cut off": (mtom(ATTACHED, {"a": b"x" * 99})[:-40], 200, "transferError"),
    "a part too many": (mtom(ATTACHED, {"a": b"x", "b": b"y"}), 200, "nothing refers"),
    "endless headers": (b"--part-ends\r\n" + b"x" * 99_999, 400, "do not end"),
}
OVER_JSON = {
    "no JSON": (b"{'a': 1}", 400, "not well-formed"),
    "not UTF-8": (b'{"pro": "\xff"}', 400, "UTF-8"),
    "deep lists": (b"[" * 50_000, 400, "nested more than"),
    "many items": (b"[" + b"0," * 200_000, 413, "items"),
    "a long string": (b'{"pro": "' + b"x" * (9 << 20), 413, "larger than"),
    "a member twice": (b'{"po": [], "po": []}', 400, "repeats"),
    "no object": (b"[]", 200, "must be a JSON object"),
    "a wrong type": (b'{"pro": 1}', 200, "must be a string"),
    "a misspelt member": (b'{"pro": "p", "pos": []}', 200, "has no member"),
    "a control character": (b'{"pro": "\\u0000"}', 200, "control character"),
    "a lone surrogate": (b'{"reqId": "\\ud800", "pro": "p"}', 200, "control character"),
    "a path as an ID": (json.dumps({"po": [po(b"", id="../x")]}), 200, "cannot be an ID"),
    "many objects": (json.dumps({"pro": STORAGE, "po": [po(b"")] * 1001}), 200, "at most 1,000"),
}
CASES = [
    pytest.param(path, kind, *case, id=name)
    for path, kind, cases in (
        ("soap", SOAP, OVER_SOAP),
        ("soap", MTOM, OVER_MTOM),
        ("PreservePO", JSON, OVER_JSON),
        ("soap", "text/plain", {"text for SOAP": (envelope("Search"), 415, "soap+xml")}),
        ("Search", "text/plain", {"text for JSON": (b"{}", 415, JSON)}),
        ("Shred", JSON, {"no such path": (b"{}", 404, "")}),
    )
    for name, case in cases.items()
]


@pytest.mark.parametrize(("path", "kind", "body", "status", "said"), CASES)
def test_it_is_refused_quickly_and_nothing_is_stored(etsi, alice, path, kind, body, status, said):
    start = time.process_time()
    response = alice.send_body(path, body, kind)
    assert time.process_time() - start < 3
    assert (response.status_code, said in response.text) == (status, True), response.text
    assert "Success" not in response.text
    assert list(sirf_core.ls(etsi.box)) == []


def started(etsi, length, start):
    """Return a connection on which a request has been begun."""
    connection = socket.create_connection(("127.0.0.1", int(etsi.url.rpartition(":")[2])), 20)
    head = (
        f"POST /soap HTTP/1.1\r\nHost: here\r\nContent-Type: {SOAP}\r\nContent-Length: {length}\r\n"
        f"Authorization: Basic {b64(f'alice:{PASSWORD}'.encode())}\r\n\r\n"
    )
    connection.sendall(head.encode() + start)
    return connection


@pytest.mark.parametrize(("length", "status"), [(1 << 30, b" 400 "), (3 << 30, b" 413 ")])
def test_a_refusal_does_not_wait_for_the_rest_of_a_large_request(etsi, length, status):
    with started(etsi, length, b"<!DOCTYPE a>" + b" " * 40_000) as connection:
        assert status in connection.recv(100)


def test_a_request_that_was_broken_off_is_not_carried_out(etsi, alice):
    whole = preserving("<binaryData>QUJD</binaryData>")
    with started(etsi, len(whole) + 1, whole) as connection:
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(100) == b""
    assert alice.call("Search")["poId"] == []


@pytest.mark.parametrize("path", ["soap", "RetrieveInfo"])
def test_nothing_is_served_without_a_login(etsi, path):
    assert requests.post(f"{etsi.url}/{path}", json={}, timeout=20).status_code == 401
