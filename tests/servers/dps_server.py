"""The Finnish service as a process. Run as a module, it also makes a user, and a SIP to send."""

import argparse
import os
import re
import secrets
import shlex
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from sirf_core.errors import NotFound
from sirf_service.users import add_user, remove_user
from tests.servers.service_process import ServiceProcess
from tests.services.dps import sips
from tests.support import ROOT, SIRF

_READY = re.compile(r"SFTP on sftp://[\d.]+:(\d+) .*listening on (\S+)\n", re.DOTALL)


def ssh_key(path):
    """Write a new private key, and return the file of its public half."""
    key, public = Ed25519PrivateKey.generate(), path.with_name(f"{path.name}.pub")
    path.touch(0o600)
    path.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
    public.write_bytes(key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))
    return public


class DpsServer(ServiceProcess):
    """Runs ``sirf serve dps`` with ``box``, ``work`` and ``users`` in a folder."""

    def __init__(self, folder, *options, port=0, sftp_port=0):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.box, self.work, self.users = (self.folder / name for name in ("box", "work", "users"))
        self.log = self.folder / "service.log"
        self.arguments = [
            *("serve", "dps", self.box, "--work", self.work, "--users", self.users),
            *("--listen", f"127.0.0.1:{port}", "--sftp", f"127.0.0.1:{sftp_port}", *options),
        ]
        self.process = self.url = self.sftp_port = None

    def add_user(self, name, signer, contracts=(sips.CONTRACT,), password="secret"):
        certificate = signer.save(self.folder / f"{name}-cert.pem", self.folder / f"{name}-key.pem")
        keys = [ssh_key(self.folder / f"{name}-ssh")]
        add_user(
            self.users, name, password, contracts=contracts, ssh_keys=keys, sip_certs=[certificate]
        )

    def home(self, user):
        return self.work / "homes" / user

    def start(self, patience=60):
        env = {**os.environ, "SIRF_HOME": str(self.folder / "home"), "SIRF_CONFIG": os.devnull}
        with self.log.open("w") as log:
            command = [SIRF, *self.arguments]
            self.process = subprocess.Popen(command, stderr=log, env=env, process_group=0)
        give_up = time.monotonic() + patience
        while not (ready := _READY.search(self.log.read_text())):
            if self.process.poll() is not None or time.monotonic() > give_up:
                self.kill()
                raise RuntimeError(f"the service did not start:\n{self.log.read_text()}")
            time.sleep(0.02)
        self.sftp_port, self.url = int(ready[1]), ready[2]
        host_key = (self.work / "keys/ssh_host_key.pub").read_text()
        (self.folder / "known_hosts").write_text(f"[127.0.0.1]:{self.sftp_port} {host_key}")
        return self

    def sftp_command(self, user, *options, key_of=None):
        """Return the words that run OpenSSH's client, with none of this machine's settings."""
        config, key = self.folder / "ssh_config", self.folder / f"{key_of or user}-ssh"
        config.write_text(
            f'Port {self.sftp_port}\nUserKnownHostsFile "{self.folder / "known_hosts"}"\n'
            "IdentitiesOnly yes\nIdentityAgent none\nStrictHostKeyChecking yes\n"
        )
        return ["sftp", "-F", str(config), "-i", str(key), *options, f"{user}@127.0.0.1"]

    def sftp(self, user, *commands, key_of=None):
        """Run commands in one session, which ends at the first that fails."""
        return subprocess.run(
            self.sftp_command(user, "-b", "-", key_of=key_of),
            input="\n".join(commands),
            capture_output=True,
            text=True,
        )


def _advice(server, password, sip):
    sftp = shlex.join(server.sftp_command("trial", "-b", "-"))
    api = f"{server.url}/api/2.0/{sips.CONTRACT}"
    signing = ("--cert", server.folder / "trial-cert.pem", "--key", server.folder / "trial-key.pem")
    make = [Path(SIRF).with_name("python"), "-m", sips.__name__, "FOLDER", "my.zip", *signing]
    return f"""\
The service is at {server.url}, with SFTP on port {server.sftp_port}. Its container is {server.box}.
Try these in another terminal, and stop it with Ctrl-C.

Send a SIP that was made of fixtures/collection:
  echo {shlex.quote(f'put "{sip}" transfer/')} | {sftp}
A few seconds later, see its reports, and find it:
  echo 'ls -1 accepted/*/*/*' | {sftp}
  curl -u trial:{password} {api}/ingest/report/collection
  curl -u trial:{password} '{api}/search?q=title:collection'
Make a SIP of a folder of your own, from {ROOT}:
  {shlex.join(map(str, make))}"""


def main():
    parser = argparse.ArgumentParser(
        description="Run the Finnish service to try things on.",
        epilog="Other options go to sirf serve dps.",
        allow_abbrev=False,
    )
    parser.add_argument("--port", type=int, default=0, help="by default, any free one")
    parser.add_argument("--sftp-port", type=int, default=0, help="likewise")
    parser.add_argument("--folder", help="where to keep everything; by default it is discarded")
    given, more = parser.parse_known_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="sirf-dps-") as scratch:
        folder, password = Path(given.folder or scratch).absolute(), secrets.token_hex(8)
        server = DpsServer(folder, *more, port=given.port, sftp_port=given.sftp_port)
        with suppress(NotFound):
            remove_user(server.users, "trial")  # that of an earlier run in this folder
        server.add_user("trial", signer := sips.Signer(), password=password)
        collection = ROOT / "fixtures/collection"
        sip = sips.from_folder(folder / "collection.zip", collection, signer, objid="collection")
        with server, suppress(KeyboardInterrupt):
            print(_advice(server, password, sip), flush=True)
            server.process.wait()
            raise SystemExit(f"the service has ended:\n{server.log.read_text()}")


if __name__ == "__main__":
    main()
