"""The REST half of the service in this process, with AIPs put straight into its container."""

import io
import tarfile
import time
import uuid
import zipfile
from contextlib import ExitStack, closing

import requests

from sirf_dps import holdings
from sirf_dps.access import Access, AccessOptions
from sirf_dps.homes import Homes
from sirf_service.serving import running
from sirf_service.settings import Address, Limits, Settings
from sirf_service.users import add_user
from sirf_service.vault import Vault
from tests.services.dps import sips
from tests.services.dps.sips import CONTRACT

OTHER = "urn:uuid:0b5e1f0c-7d0a-4a55-9c5e-3f6f1d1c2a02"
REPORT = b'<premis xmlns="info:lc/xmlns/premis-v2" version="2.2"><!-- %s --></premis>'


def eventually(condition):
    give_up = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < give_up
        time.sleep(0.02)
    return result


def unpacked(package):
    if package.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(package)) as zipped:
            return {name: zipped.read(name) for name in zipped.namelist()}
    with tarfile.open(fileobj=io.BytesIO(package), mode="r:") as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


class Client:
    """Asks as anna under her contract, unless it is told otherwise."""

    url = None

    def ask(self, path, method="GET", *, user="anna", contract=CONTRACT, body=None, **parameters):
        if not path.startswith(self.url):
            path = self.url + (path if path.startswith("/") else f"/api/2.0/{contract}/{path}")
        with requests.Session() as session:
            session.trust_env = False
            login = user and (user, "secret")
            return session.request(method, path, parameters, body, auth=login, timeout=60)

    def data(self, *args, **options):
        reply = self.ask(*args, **options)
        assert reply.ok and reply.json()["status"] == "success", reply.text
        return reply.json()["data"]

    def found(self, q="", **options):
        """Return the ids that a search finds, once the index has caught up."""

        def caught_up():
            reply = self.ask("search", q=q, **options)
            return reply.status_code != 503 and "catching up" not in reply.text and reply.json()

        return [result["id"] for result in eventually(caught_up)["data"]["results"]]

    def order(self, aip_id, **options):
        return self.data(f"preserved/{aip_id}/disseminate", "POST", **options)["disseminated"]

    def outcome(self, url):
        eventually(lambda: self.ask(url).json()["data"].get("complete") != "false")
        return self.ask(url)

    def download(self, url):
        return self.ask(self.outcome(url).json()["data"]["actions"]["download"])


class ReadingRoom(Client):
    """anna holds ``CONTRACT``, and bo holds ``OTHER``."""

    def __init__(self, folder, signer):
        self.folder, self.signer, self._stack = folder, signer, ExitStack()
        self.box, self.work, self.users = folder / "box", folder / "work", folder / "users"
        self.vault = Vault(str(self.box))
        add_user(self.users, "anna", "secret", contracts=[CONTRACT])
        add_user(self.users, "bo", "secret", contracts=[OTHER])
        signer.save(folder / "cert.pem", folder / "key.pem")

    def start(self, **options):
        key = {"dip_cert": self.folder / "cert.pem", "dip_key": self.folder / "key.pem"}
        self.homes = Homes(self.work)
        self.access = Access(self.vault, self.homes, AccessOptions(**key | options))
        self._stack.callback(self.access.stop)
        self.access.start()
        address, limits = Address("127.0.0.1", 0), Limits(max_body=1000)
        settings = Settings(listen=address, users=self.users, limits=limits)
        served = running(self.access.app, settings, manners=self.access.manners)
        self.url = self._stack.enter_context(served)
        return self

    def stop(self):
        self._stack.close()

    def restart(self, **options):
        self.stop()
        self.start(**options)

    def close(self):
        with closing(self.vault):
            self.stop()

    def preserve(self, files=sips.FILES, *, tell=True, objid="one", contract=CONTRACT, **described):
        box = self.vault.box()
        contents = sips.contents(self.signer, files, objid=objid, contract=contract, **described)
        aip = holdings.Aip(
            id=str(uuid.uuid4()),
            contract=contract,
            objid=objid,
            number=len(holdings.versions(box, contract, objid)) + 1,
            transfer_id=str(uuid.uuid4()),
            transfer="sip.zip",
            user="anna",
            accepted="2026-03-17T09:12:05Z",
            objects=len(files),
            size=sum(map(len, contents.values())),
        )
        with box.commit() as commit:
            holdings.add_files(commit, aip, contents.items())
            holdings.add_record(commit, aip, REPORT % aip.id.encode(), b"<html>yes</html>")
        if tell:
            self.access.accepted(aip)
        return aip

    def spoil(self, text):
        """Change one byte of some text where the container keeps it."""
        files = (path for path in self.box.rglob("*") if path.is_file())
        (path,) = (path for path in files if text in path.read_bytes())
        path.chmod(0o600)
        sound = path.read_bytes()
        path.write_bytes(sound.replace(text, b"#" + text[1:], 1))
        return lambda: path.write_bytes(sound)

    def disseminated(self, user="anna"):
        return sorted(path.name for path in self.work.glob(f"homes/{user}/disseminated/*"))
