"""The test server's imitations, held against what the real servers answered."""

import base64
import json
import random
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.servers.cdmi.access import PASSWORD, USER
from tests.support import shared

TRANSCRIPTS = {"cdmi-proxy": "transcript-cdmi-proxy.json", "snia": "transcript-snia-ri.json"}
# What came from the way that the reference server was hosted for the recording.
NOT_IMITATED = {
    ("snia", "list root"): {"status", "version", "type", "fields"},
    ("snia", "list plain container"): {"type"},
}
COMPARED = ("capabilities", "childrenrange", "mimetype", "value", "valuetransferencoding")
ADDED_BY_SERVER = ("fileName", "metadataFileName", "mimetype")


def content(body, large):
    """Large bodies were recorded by digest only, so bytes of our own stand in for them."""
    if body is None:
        return b""
    if "text" in body:
        return body["text"].encode()
    if "base64" in body:
        return base64.b64decode(body["base64"])
    return large.setdefault(body["sha256"], random.Random(0).randbytes(body["length"]))


def essence(status, headers, body):
    """Return all that a client could depend on, without times, identifiers and order."""
    headers = {name.lower(): value for name, value in headers.items()}
    found = {"status": status, "reason in etag": "etag" in headers}
    if status == 401:
        found["challenge"] = headers["www-authenticate"].split()[0]
    if status >= 300:
        return found
    media_type = headers.get("content-type") if body else None
    found |= {"version": headers.get("x-cdmi-specification-version"), "type": media_type}
    if media_type and media_type.startswith("application/cdmi-"):
        found["fields"] = fields_of(json.loads(body), media_type)
    elif media_type != "text/html":
        found["body"] = body
        found["dated"] = "last-modified" in headers
    return found


def fields_of(fields, media_type):
    if media_type.endswith("capability"):
        return fields["capabilities"]
    metadata, children = fields["metadata"], fields.get("children")
    return {name: fields.get(name, "absent") for name in COMPARED} | {
        "children": sorted(children) if isinstance(children, list) else children,
        "has": [name in fields for name in ("objectType", "valuerange")],
        "identifier length": len(fields["objectID"]),
        "size": metadata.get("cdmi_size"),
        "hash": metadata.get("cdmi_hash"),
        "metadata": {
            name: value
            for name, value in metadata.items()
            if name in ("cdmi_value_hash", "cdmi_retention_period")
            or not (name.startswith("cdmi_") or name in ADDED_BY_SERVER)
        },
    }


def differences(server, mode):
    exchanges = json.loads(shared(f"data/cdmi/{TRANSCRIPTS[mode]}").read_text())["exchanges"]
    assert len(exchanges) > 100
    identifiers, large, found = {}, {}, []
    with closing(HTTPConnection(server.origin.removeprefix("http://"))) as connection:
        for exchange in exchanges:
            note, request, recorded = exchange["note"], exchange["request"], exchange["response"]
            headers, target = dict(request["headers"]), request["target"]
            if "Authorization" in headers:
                pair = f"{USER}:{'wrong' if 'wrong password' in note else PASSWORD}"
                headers["Authorization"] = "Basic " + base64.b64encode(pair.encode()).decode()
            for theirs, ours in identifiers.items():
                target = target.replace(theirs, ours)
            sent = content(request["body"], large)
            chunked = "Transfer-Encoding" in headers
            connection.request(request["method"], target, sent, headers, encode_chunked=chunked)
            reply = connection.getresponse()
            body, known = reply.read(), set(large)
            expected = content(recorded["body"], large)
            if large.keys() - known and abs(len(body) / len(expected) - 1) < 0.01:
                # The real server changed a large body, and ours made it grow just as much.
                expected = body
            if note == "create text object":
                identifiers[json.loads(expected)["objectID"]] = json.loads(body)["objectID"]
            theirs = essence(recorded["status"], recorded["headers"], expected)
            ours = essence(reply.status, reply.headers, body)
            for name in (theirs | ours).keys() - NOT_IMITATED.get((mode, note), set()):
                if theirs.get(name) != ours.get(name):
                    found.append(
                        f"{note}: {name}: {theirs.get(name)!r:.400} {ours.get(name)!r:.400}"
                    )
    return found


@pytest.mark.parametrize("mode", TRANSCRIPTS)
def test_every_recorded_exchange_is_imitated(start_cdmi, mode):
    assert differences(start_cdmi(mode), mode) == []


@pytest.mark.parametrize(
    ("mode", "switch"),
    [
        ("cdmi-proxy", "update_replaces_all"),
        ("cdmi-proxy", "encoded_children"),
        ("cdmi-proxy", "childrenrange_too_high"),
        ("snia", "keeps_old_value"),
        ("snia", "values_as_text"),
    ],
)
def test_the_comparison_notices_a_missing_quirk(start_cdmi, mode, switch):
    assert differences(start_cdmi(mode, **{switch: False}), mode)
