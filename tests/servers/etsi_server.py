"""The ETSI service as a process. Run as a module, it also starts an authority and makes a user."""

import argparse
import base64
import json
import os
import secrets
import shlex
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from sirf_etsi.profiles import STORAGE
from sirf_service.users import add_user
from tests.servers.service_process import ServiceProcess
from tests.servers.tsa import Authority
from tests.support import SIRF

_LISTENING = "listening on "


class EtsiServer(ServiceProcess):
    """Runs ``sirf serve etsi`` on the container ``box`` in a folder, and logs to ``log``."""

    def __init__(self, folder, authority, users, *options, port=0):
        self.folder = Path(folder)
        self.box, self.log = self.folder / "box", self.folder / "service.log"
        self._command = [
            *(SIRF, "serve", "etsi", self.box, "--listen", f"127.0.0.1:{port}", "--users", users),
            *("--tsa", authority.url, "--trust", authority.ca, *options),
        ]
        self.process = self.url = None

    def start(self, patience=60):
        self.folder.mkdir(parents=True, exist_ok=True)
        env = {**os.environ, "SIRF_HOME": str(self.folder / "home"), "SIRF_CONFIG": os.devnull}
        with self.log.open("w") as log:
            self.process = subprocess.Popen(self._command, stderr=log, env=env, process_group=0)
        give_up = time.monotonic() + patience
        while "\n" not in (said := self.log.read_text().partition(_LISTENING)[2]):
            if self.process.poll() is not None or time.monotonic() > give_up:
                self.kill()
                raise RuntimeError(f"the service did not start:\n{self.log.read_text()}")
            time.sleep(0.02)
        self.url = said.split()[0]
        return self


def _advice(server, login):
    text = base64.b64encode(b"Hello, archive").decode()
    po = {"binaryData": {"value": text}, "mimeType": "text/plain"}
    calls = {
        "PreservePO": {"pro": STORAGE, "po": [po]},
        "Search": {},
        "RetrievePO": {"poId": "THE-POID", "sor": "POwithDetachedEvidence"},
    }
    lines = (
        f"  curl -u {login} --json {shlex.quote(json.dumps(body))} {server.url}/{name}"
        for name, body in calls.items()
    )
    return "\n".join(
        [
            f"The service is at {server.url}, with SOAP at /soap. Its container is {server.box}.",
            "Try these, and stop it with Ctrl-C:",
            *lines,
        ]
    )


def main():
    parser = argparse.ArgumentParser(description="Run the ETSI service to try things on.")
    parser.add_argument("--port", type=int, default=0, help="by default, any free one")
    parser.add_argument("--folder", help="where to keep everything; by default it is discarded")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="sirf-etsi-") as scratch:
        folder, password = Path(options.folder or scratch), secrets.token_hex(8)
        folder.mkdir(parents=True, exist_ok=True)
        add_user(users := Path(scratch, "users"), "trial", password)
        with (
            Authority(folder / "tsa") as authority,
            EtsiServer(folder, authority, users, port=options.port) as server,
            suppress(KeyboardInterrupt),
        ):
            print(_advice(server, f"trial:{password}"), flush=True)
            server.process.wait()
            raise SystemExit(f"the service has ended:\n{server.log.read_text()}")


if __name__ == "__main__":
    main()
