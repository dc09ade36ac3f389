"""The whole service as a process, judged by what others made: the schemas, and the national client.

SIRF_DPS_CLIENT names the ``dpres-client`` in a virtual environment of its own.
"""

import json
import os
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from lxml import etree

from tests.servers.dps_server import DpsServer
from tests.services.dps import sips
from tests.services.dps.reading_room import Client, eventually, unpacked
from tests.support import shared

PROGRAM = os.environ.get("SIRF_DPS_CLIENT")
OBJID = "letters/ö 1"
# The client goes to the live service unless it is told otherwise. Making one calls nothing.
GUARD = """
import json, sys
from dpres_rest_api_client.v2.client import AccessClient
from dpres_rest_api_client.v3.client import RestClient
client = AccessClient()
if not (client.host == RestClient().host == sys.argv[1]):
    sys.exit(f"the client would call {client.host}")
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory, signer):
    """Has accepted three SIPs, and has rejected one before the first of them."""
    server, client = DpsServer(tmp_path_factory.mktemp("dps"), "--settle-time", "0.1s"), Client()
    server.add_user("anna", signer)
    contents = [sips.contents(signer, objid=OBJID) | {"data/letter.txt": b"altered"}]
    contents += [sips.contents(signer, objid=each, title=each) for each in (OBJID, "two", "three")]
    with server:
        client.url, client.server = server.url, server
        for n, members in enumerate(contents):
            sip = sips.pack(server.folder / f"{n}.zip", members)
            assert server.sftp("anna", f'put "{sip}" transfer/').returncode == 0
            eventually(lambda n=n: list(server.home("anna").glob(f"*ed/*/{n}.zip/*.html")))
        eventually(lambda: len(client.found()) == 3)
        yield client


class NationalClient:
    def __init__(self, url, folder):
        assert urlsplit(url).hostname == "127.0.0.1"
        self._url, self._folder = url, folder
        (folder / "client.conf").write_text(
            f"[dpres]\napi_host={url}\ncontract_id={sips.CONTRACT}\nusername=anna\npassword=secret\n"
        )
        self._env = {"HOME": str(folder), "DPRES_REST_API_CLIENT_CONF": str(folder / "client.conf")}

    def call(self, expression):
        code = f"{GUARD}\nprint(json.dumps({expression}, default=str))"
        return json.loads(self._run(Path(PROGRAM).with_name("python"), "-c", code, self._url))

    def command(self, *words):
        assert self.call("client.host") == self._url
        return self._run(PROGRAM, *words)

    def _run(self, *words):
        done = subprocess.run(
            words, env=self._env, cwd=self._folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


def test_a_dip_comes_by_sftp_too_and_can_be_deleted_there(service, tmp_path):
    (aip,) = service.found("title:two AND pkg_type:AIP")
    package = service.download(url := service.order(aip)).content
    name = f"disseminated/{url.rpartition('/')[2]}.zip"
    assert service.server.sftp("anna", f'get {name} "{tmp_path}/dip"', f"rm {name}").returncode == 0
    assert (tmp_path / "dip").read_bytes() == package and service.ask(url).status_code == 404


def test_the_documents_of_a_dip_are_valid(service):
    schemas = shared("data/dps/schemas")
    (aip,) = service.found("title:three AND pkg_type:AIP")
    actions = service.outcome(service.order(aip)).json()["data"]["actions"]
    mets, history = (etree.XML(service.ask(actions[k]).content) for k in ("metadata", "history"))
    etree.XMLSchema(file=str(schemas / "mets-with-premis.xsd")).assertValid(mets)
    etree.XMLSchema(file=str(schemas / "premis-v2-3.xsd")).assertValid(history)
    events = [each.text for each in history.iter("{*}eventType")]
    assert (events[0], events[-1]) == ("creation", "dissemination") and "accession" in events


@pytest.mark.skipif(not PROGRAM, reason="SIRF_DPS_CLIENT does not name dpres-client")
def test_the_national_services_own_client(service, tmp_path):
    client, aips = NationalClient(service.url, tmp_path), service.found("pkg_type:AIP")
    first, second = (client.command("search", "--limit", "2", "--page", page) for page in "12")
    assert aips[0] in first and aips[1] in first and "More page(s)" in first
    assert aips[2] in second and aips[0] not in second and "More page(s)" not in second
    results, before, after = client.call("client.search(2, 1, 'pkg_type:AIP')")
    assert [each["id"] for each in results] == [aips[1]]
    assert [service.data(url)["results"][0]["id"] for url in (before, after)] == aips[::2]
    assert "with 1 results" in client.command("search", "--query", "title:tw* AND pkg_type:AIP")

    dips = f"altRecordID:{aips[0]}"
    client.command("dip", "download", "--path", "dip.zip", aips[0])
    assert service.found(dips) == []
    options = ("--archive-format", "tar", "--catalog", "1.7", "--no-delete")
    client.command("dip", "download", "--path", "dip.tar", *options, aips[0])
    for name in ("dip.zip", "dip.tar"):
        assert unpacked((tmp_path / name).read_bytes()).items() > sips.FILES.items()
    (dip,) = service.found(dips)
    assert "could not" not in client.command("dip", "delete", dip)
    assert service.ask(f"disseminated/{dip}").status_code == 404

    entries = client.call(f"client.get_ingest_report_entries({OBJID!r})")
    transfers = {each["status"]: each["transfer_id"] for each in entries}
    assert len(entries) == 2 and client.call("client.get_ingest_report_entries('none')") == []
    for verdict, form in (("accepted", "xml"), ("rejected", "html")):
        text = client.call(
            f"client.get_ingest_report({OBJID!r}, {transfers[verdict]!r}, {form!r}).hex()"
        )
        (in_home,) = service.server.home("anna").glob(f"{verdict}/*/*/{transfers[verdict]}*.{form}")
        assert bytes.fromhex(text) == in_home.read_bytes()

    figures = client.call("client.get_statistics()")
    assert (figures["sips_accepted"], figures["objects_preserved"]) == (3, 6)
    assert "accepted" in client.command("statistics").lower()
