"""Sending one large object and fetching it again, without the client holding it either."""

import base64
import hashlib
import mmap
import re
import tempfile
import time
import zipfile

import requests

from sirf_etsi.profiles import STORAGE
from tests.services.etsi.clients import MTOM, SOAP, envelope, include, mtom

FORMS = ("JSON", "SOAP", "MTOM")
_BLOCK = 3 << 18
_HERE = b"THE-PAYLOAD"


def _blocks(size):
    noise = hashlib.shake_128(b"large").digest(_BLOCK)
    for start in range(0, size, _BLOCK):
        yield (start.to_bytes(8) + noise[8:])[: size - start]


def _preserving(form):
    """Return the path, the type, and the body with a mark where the payload goes."""
    if form == "JSON":
        po = b'{"mimeType": "image/tiff", "binaryData": {"value": "%s"}}' % _HERE
        return (
            "PreservePO",
            "application/json",
            b'{"pro": "%s", "po": [%s]}' % (STORAGE.encode(), po),
        )
    data = include("large") if form == "MTOM" else _HERE.decode()
    po = f'<PO MimeType="image/tiff"><binaryData>{data}</binaryData></PO>'
    body = envelope("PreservePO", f"<Profile>{STORAGE}</Profile>{po}")
    return ("soap", MTOM, mtom(body, {"large": _HERE})) if form == "MTOM" else ("soap", SOAP, body)


def _retrieving(form, poid):
    if form == "JSON":
        return "RetrievePO", "application/json", b'{"poId": "%s"}' % poid.encode()
    body = envelope("RetrievePO", f"<POID>{poid}</POID>")
    return ("soap", MTOM, mtom(body, {})) if form == "MTOM" else ("soap", SOAP, body)


def round_trip(url, login, form, size):
    """Preserve so many bytes, and check them in the ASiC container. Return the two times."""
    path, kind, body = _preserving(form)
    before, after = body.split(_HERE)

    def pieces():
        yield before
        yield from _blocks(size) if form == "MTOM" else map(base64.b64encode, _blocks(size))
        yield after

    start = time.perf_counter()
    reply = requests.post(f"{url}/{path}", pieces(), auth=login, headers={"Content-Type": kind})
    assert "resultmajor:Success" in reply.text, reply.text
    path, kind, body = _retrieving(form, re.search(r"[0-9a-f-]{36}", reply.text)[0])
    stored = time.perf_counter()
    reply = requests.post(
        f"{url}/{path}", body, auth=login, headers={"Content-Type": kind}, stream=True
    )
    with tempfile.TemporaryFile() as whole:
        whole.writelines(reply.iter_content(1 << 20))
        whole.flush()
        fetched = time.perf_counter()
        sent = hashlib.sha256()
        for block in _blocks(size):
            sent.update(block)
        assert _digest_in_reply(whole, form) == sent.digest()
    return stored - start, fetched - stored


def _digest_in_reply(whole, form):
    opening, closing = {
        "JSON": (b'"binaryData": {"value": "', b'"'),
        "SOAP": (b"<pres:binaryData>", b"<"),
        "MTOM": (b"\r\n\r\n", b"\r\n--"),
    }[form]
    with mmap.mmap(whole.fileno(), 0) as reply, tempfile.TemporaryFile() as asic:
        is_raw = form == "MTOM"
        start = reply.find(opening, reply.find(b"Envelope>") if is_raw else 0) + len(opening)
        end = reply.rfind(closing) if is_raw else reply.find(closing, start)
        for at in range(start, end, 1 << 20):
            piece = reply[at : min(at + (1 << 20), end)]
            asic.write(piece if is_raw else base64.b64decode(piece))
        with zipfile.ZipFile(asic) as archive, archive.open("v1-0001.tiff") as member:
            return hashlib.file_digest(member, "sha256").digest()
