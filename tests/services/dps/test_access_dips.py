"""Dissemination packages, from their order to their expiry."""

import hashlib
import random
import shutil
import subprocess
import threading
import zipfile
from contextlib import closing

import pytest
import requests
from lxml import etree

from sirf_core.errors import NotFound, Refused
from sirf_dps import durable, holdings
from sirf_dps.access import AccessOptions
from sirf_dps.access.dips import archives
from sirf_dps.access.dips.signer import Signer
from tests.services.dps import sips
from tests.services.dps.reading_room import ReadingRoom, eventually, unpacked

FILES = {
    "data/å b.txt": b"the only copy",
    "data/empty": b"",
    f"{'deep/' * 30}mets.xml": b"not the METS",
    "large.bin": random.Random(0).randbytes(archives.PIECE + 7),
}
TYPES = {"zip": "application/zip", "tar": "application/x-tar"}


@pytest.fixture
def room(tmp_path, signer):
    with closing(ReadingRoom(tmp_path, signer)) as room:
        yield room.start()


def why_it_failed(room, url):
    """Also asserts that nothing of the DIP can be had, in any way."""
    reply = room.outcome(url)
    assert reply.status_code == 404
    for part in ("download", "metadata", "history"):
        assert room.ask(f"{url}/{part}").status_code == 404
    assert room.disseminated() == room.found("pkg_type:DIP") == []
    assert {path.name for path in room.work.glob("dips/*/*")} == {"record.json"}
    return reply.json()["data"]["message"]


@pytest.mark.parametrize("format", TYPES)
def test_a_dip_has_the_sips_files_and_its_own_mets(room, format):
    aip = room.preserve(FILES, status="update")
    ordered = room.ask(f"preserved/{aip.id}/disseminate", "POST", format=format, catalog="1.7")
    url = ordered.json()["data"]["disseminated"]
    assert (ordered.status_code, ordered.headers["Location"]) == (202, url)
    reply, dip = room.download(url), url.rpartition("/")[2]
    assert reply.headers["Content-Type"] == TYPES[format]
    assert reply.content == (room.work / f"homes/anna/disseminated/{dip}.{format}").read_bytes()
    files = unpacked(reply.content)
    mets, _ = files.pop("mets.xml"), files.pop("signature.sig")
    assert files == FILES and room.ask(f"{url}/metadata").content == mets

    new, old = etree.fromstring(mets), etree.fromstring(holdings.mets(room.vault.box(), aip))
    assert new.get("OBJID") == dip and new[0].get("RECORDSTATUS") == "dissemination"
    assert new[0].get("LASTMODDATE") is None and new[0].get("CREATEDATE") != old[0].get(
        "CREATEDATE"
    )
    assert [each.text for each in new.iter("{*}altRecordID")] == [aip.id, aip.objid]
    assert list(map(etree.tostring, new[1:])) == list(map(etree.tostring, old[1:]))
    history = etree.fromstring(room.ask(f"{url}/history").content)
    assert [each.text for each in history.iter("{*}eventType")] == ["creation", "dissemination"]
    assert history.findtext(".//{*}relatedObjectIdentifierValue") == aip.id

    second = room.order(aip.id)
    assert room.download(second).headers["Content-Type"] == TYPES["zip"]
    assert room.data(url, "DELETE") == {"deleted": "true"}
    assert room.ask(url).status_code == room.ask(url, "DELETE").status_code == 404
    assert room.found("pkg_type:DIP") == [second.rpartition("/")[2]]
    assert len(room.disseminated()) == len(list(room.work.glob("dips/*"))) == 1


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
@pytest.mark.parametrize("options", [{}, {"dip_cert": None, "dip_key": None}], ids=["given", "own"])
def test_openssl_accepts_the_signature_with_the_published_key_and_no_other(room, options, tmp_path):
    room.restart(**options)
    files = unpacked(room.download(room.order(room.preserve().id)).content)
    room.restart(**options)
    published = room.ask("/api/2.0/public_key/dip").content
    assert b"PRIVATE" not in published
    (tmp_path / "published.pem").write_bytes(published)

    def verify(certificate):
        command = ["openssl", "smime", "-verify", "-CAfile", certificate]
        return subprocess.run(command, input=files["signature.sig"], capture_output=True)

    signed = verify(tmp_path / "published.pem")
    assert signed.returncode == 0, signed.stderr
    digest = hashlib.sha256(files["mets.xml"]).hexdigest()
    assert signed.stdout.decode().strip() == f"mets.xml:sha256:{digest}"
    assert verify(sips.Signer().save(tmp_path / "stranger.pem")).returncode != 0


def test_a_key_that_is_of_no_use_is_refused(tmp_path, signer):
    cert, key, old, old_key = (tmp_path / name for name in ("cert", "key", "old", "old-key"))
    signer.save(cert, key)
    sips.Signer(days=(-9, -1)).save(old, old_key)
    for pair, cause in [
        ((key, key), "no PEM certificate"),
        ((cert, cert), "no PEM private key"),
        ((cert, old_key), "is not that of"),
        ((old, old_key), "expired on"),
        ((cert, tmp_path / "absent"), "absent"),
    ]:
        with pytest.raises((Refused, NotFound), match=cause):
            Signer.load(*pair)
    with pytest.raises(Refused, match="needs --dip-cert"):
        AccessOptions(dip_key=key)


def test_a_dip_under_way_can_only_be_watched(room, monkeypatch):
    written, go_on, sync = threading.Event(), threading.Event(), durable.sync

    def pausing(path):
        if path.name == "package.part":
            written.set()
            go_on.wait(60)
        sync(path)

    monkeypatch.setattr(durable, "sync", pausing)
    url = room.order(room.preserve().id)
    try:
        assert written.wait(60)
        assert room.data(url) == {"complete": "false", "actions": {}}
        refused = room.ask(url, "DELETE")
        assert (refused.status_code, refused.headers["Allow"]) == (405, "GET")
        assert room.ask(f"{url}/download").status_code == 404 and room.disseminated() == []
    finally:
        go_on.set()
    assert room.outcome(url).headers["Allow"] == "GET, DELETE"


@pytest.mark.parametrize(
    ("text", "format", "cause"),
    [
        (b"the only copy", "zip", "'data/å b.txt' of its AIP is damaged"),
        (FILES["large.bin"][-20:], "tar", "'large.bin' of its AIP is damaged"),
        (b"Trial archive", "zip", "'mets.xml' of its AIP is damaged"),
        (b"multipart/signed", "tar", "'signature.sig' of its AIP is damaged"),
        (b"<premis xmlns", "zip", "Its AIP is damaged"),
    ],
    ids=["file", "last bytes", "mets", "signature", "report"],
)
def test_a_damaged_aip_gives_no_dip(room, text, format, cause):
    aip = room.preserve(FILES)
    mend = room.spoil(text)
    assert cause in why_it_failed(room, url := room.order(aip.id, format=format))
    assert room.data(url, "DELETE") == {"deleted": "true"}
    mend()
    assert unpacked(room.download(room.order(aip.id)).content).items() > FILES.items()


def test_an_aip_is_exactly_the_files_that_it_was_accepted_with(room):
    box, short, long = room.vault.box(), room.preserve(), room.preserve()
    box.remove(box.lookup(f"{short.place('packages')}/data/empty.txt"), "by mistake")
    assert "'data/empty.txt'" in why_it_failed(room, room.order(short.id, format="tar"))
    with box.commit() as commit:
        stray = commit.add(f"{long.place('packages')}/extra", b"stray")
        commit.add(f"{long.place('packages')}/data/letter.txt", b"a later version")
    for _ in ("with the stray file", "with its tombstone"):
        files = unpacked(room.download(room.order(long.id)).content)
        del files["mets.xml"], files["signature.sig"]
        assert files == sips.FILES
        box.remove([stray], "a stray")


def test_a_package_that_was_written_wrongly_is_not_delivered(room, monkeypatch):
    write = archives.write

    def badly(target, *more):
        write(target, *more)
        target.write_bytes(target.read_bytes().replace(b"Dear", b"Deer"))

    monkeypatch.setattr(archives, "write", badly)
    assert "did not read back" in why_it_failed(room, room.order(room.preserve().id, format="tar"))


def test_a_package_that_rots_on_the_shelf_never_downloads_whole(room):
    room.outcome(url := room.order(room.preserve().id, format="tar"))
    (package,) = room.work.glob("homes/anna/disseminated/*")
    package.write_bytes(package.read_bytes().replace(b"Dear", b"Deer"))
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        room.download(url)
    assert "damaged while it waited" in why_it_failed(room, url)


def test_zip_compresses_only_what_shrinks(room):
    files = {"text": b"again and " * 200_000, "noise": FILES["large.bin"]}
    assert (
        unpacked(room.download(room.order(room.preserve(files).id)).content).items() > files.items()
    )
    with zipfile.ZipFile(next(room.work.glob("homes/anna/disseminated/*"))) as package:
        methods = [package.getinfo(name).compress_type for name in files]
    assert methods == [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED]


def test_a_name_that_is_not_utf8_needs_tar(room):
    aip = room.preserve({"caf\udce9": b"latin"})
    assert "format=tar" in why_it_failed(room, room.order(aip.id))
    assert (
        unpacked(room.download(room.order(aip.id, format="tar")).content)["caf\udce9"] == b"latin"
    )


def test_a_kill_at_any_step_ends_in_one_sound_dip(room, monkeypatch, tmp_path):
    """What a kill would leave is copied after each step, and a service is started on each copy."""
    aip, left, sync = room.preserve(), [], durable.sync

    def copying(path):
        sync(path)
        if list(room.work.glob("dips/*/record.json")):
            left.append(tmp_path / f"left-{len(left)}")
            shutil.copytree(room.work, left[-1], ignore=shutil.ignore_patterns("*-shm"))
            if path.name == "package.part":  # and one kill comes in the middle of the package
                left.append(shutil.copytree(left[-1], tmp_path / "torn"))
                next(left[-1].glob("dips/*/package.part")).write_bytes(path.read_bytes()[:99])

    room.found()
    room.homes.home("anna")
    with monkeypatch.context() as patch:
        patch.setattr(durable, "sync", copying)
        dip = room.order(aip.id).rpartition("/")[2]
        room.outcome(f"disseminated/{dip}")
        room.stop()
    assert len(left) >= 7
    for room.work in left:
        files = unpacked(room.start().download(f"disseminated/{dip}").content)
        assert files.items() > sips.FILES.items()
        assert room.ask(f"disseminated/{dip}/metadata").content == files["mets.xml"]
        assert room.disseminated() == [f"{dip}.zip"] and room.found("pkg_type:DIP") == [dip]
        room.stop()


def test_dips_go_when_they_expire_or_their_user_deletes_them(room):
    aip = room.preserve()
    deleted, kept = (f"disseminated/{room.order(aip.id).rpartition('/')[2]}" for _ in "12")
    assert room.outcome(deleted).ok and room.outcome(kept).ok
    (room.work / f"homes/anna/{deleted}.zip").unlink()
    assert room.ask(deleted).status_code == 404
    room.restart()
    assert room.found("pkg_type:DIP") == [kept.rpartition("/")[2]] and room.download(kept).ok
    room.restart(keep_dips=0.001)
    assert room.ask(kept).status_code == 404 and room.found() == [aip.id]
    eventually(lambda: not room.disseminated() and not list(room.work.glob("dips/*")))
