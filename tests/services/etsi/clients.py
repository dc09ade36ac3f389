"""Calling the service by hand, with nothing that the service itself is made of."""

import base64
import hashlib
import json
from contextlib import ExitStack, closing, nullcontext

import requests

from sirf_etsi.app import make_app
from sirf_etsi.call import Options
from sirf_etsi.profiles import STORAGE
from sirf_etsi.service import Service
from sirf_service.serving import running
from sirf_service.settings import Address, Limits, Settings

PASSWORD = "a password for tests"
PRES = "http://uri.etsi.org/19512/v1.1.2#"
SOAP = "application/soap+xml; charset=utf-8"
MTOM = 'multipart/related; type="application/xop+xml"; boundary="part-ends"; start="<root>"'
RECORD = "urn:ietf:rfc:4998:EvidenceRecord"
DIGEST_LIST = "http://uri.etsi.org/19512/format/DigestList"
OIDS = {"sha256": "urn:oid:2.16.840.1.101.3.4.2.1", "sha512": "urn:oid:2.16.840.1.101.3.4.2.3"}


class Running(ExitStack):
    """The service in a thread of this process."""

    def __init__(self, box, users, tsa, limits=None, **options):
        super().__init__()
        self.box = box
        options = {"trust": (tsa.ca,), "stamp_every": 0.02, "low_space": 0, **options}
        given = Options(location=str(box), tsa=tsa.url, **options)
        self.service = self.enter_context(closing(Service(given)))
        settings = Settings(listen=Address("127.0.0.1", 0), users=users, limits=limits or Limits())
        app = make_app(lambda: nullcontext(self.service))
        self.url = self.enter_context(running(app, settings))
        self.alice, self.bob = (self.enter_context(Client(self.url, n)) for n in ("alice", "bob"))


class Client(requests.Session):
    def __init__(self, url, user):
        super().__init__()
        self.url, self.auth, self.trust_env = url, (user, PASSWORD), False

    def send_body(self, path, body, kind="application/json", **headers):
        headers["Content-Type"] = kind
        return self.post(f"{self.url}/{path}", body, headers=headers, timeout=60)

    def call(self, operation, expect="Success", **request):
        """Call over JSON. ``expect`` is the last word of the minor code, or else the major."""
        response = self.send_body(operation, json.dumps(request))
        assert response.status_code == 200, response.text
        reply = response.json()
        assert expect in (None, code_of(reply)), reply["result"]
        return reply

    def preserve(self, *objects, profile=STORAGE):
        given = [po(item) if isinstance(item, bytes) else item for item in objects]
        return self.call("PreservePO", pro=profile, po=given)["poId"]

    def fetch(self, poid, sor="PO", expect="Success", **more):
        reply = self.call("RetrievePO", expect, poId=poid, sor=sor, **more)
        return [data_of(item) for item in reply["po"]]

    def trace(self, poid):
        return self.call("RetrieveTrace", poId=poid)["trace"]["event"]


def code_of(reply):
    result = reply["result"]
    return result["min"].rpartition("/")[2] if "min" in result else result["maj"].rpartition(":")[2]


def b64(data):
    return base64.b64encode(data).decode()


def po(data, **more):
    described = more if "formatId" in more else {"mimeType": "text/plain", **more}
    return {"binaryData": {"value": b64(data)}, **described}


def data_of(item):
    return base64.b64decode(item["binaryData"]["value"], validate=True)


def digest_list(*documents, algorithm="sha256", **more):
    values = [b64(hashlib.new(algorithm, data).digest()) for data in documents]
    text = json.dumps({"digAlg": {"alg": OIDS[algorithm]}, "digVal": values, **more})
    return po(text.encode(), formatId=DIGEST_LIST)


def envelope(operation, content="", header="", namespace=PRES):
    return (
        f'<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope">{header}<s:Body>'
        f'<{operation} xmlns="{namespace}" RequestID="r1">{content}</{operation}>'
        "</s:Body></s:Envelope>"
    ).encode()


def include(name):
    return f'<xop:Include xmlns:xop="http://www.w3.org/2004/08/xop/include" href="cid:{name}"/>'


def mtom(root, attachments):
    parts = (
        b"--part-ends\r\nContent-ID: <%s>\r\n\r\n%s\r\n" % (name.encode(), data)
        for name, data in {"root": root, **attachments}.items()
    )
    return b"".join(parts) + b"--part-ends--\r\n"
