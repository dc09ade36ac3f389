"""A real Ceph RGW on loopback, with its Swift and S3 interfaces. Linux only.

    python -m tests.servers.ceph_server --prepare    once, on Debian, unless Ceph is installed
    python -m tests.servers.ceph_server              serve until interrupted

It has one monitor and one disk, which is 4 GiB of memory.
"""

import argparse
import base64
import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import requests

from tests.servers.s3_server import boto3_client
from tests.servers.swift_server import free_ports

UNPACKED = Path(sys.prefix, "lib", "ceph-root")
KMS_KEY = "archive-key"
_PACKAGES = ("radosgw", "ceph-mon", "ceph-osd")
_SYSTEM_PYTHON = "/usr/bin/python3"


def missing():
    """Return what to do before a server can start, or None if it can."""
    if all(map(shutil.which, _PACKAGES)) or UNPACKED.exists():
        return None
    return "real Ceph is not here: run python -m tests.servers.ceph_server --prepare"


def prepare():
    """Unpack Debian's packages into this Python environment. Nothing is installed."""
    if not missing():
        return
    if not shutil.which("apt-get"):
        sys.exit(f"install Ceph, so that {', '.join(_PACKAGES)} are on PATH")
    plan = ["apt-get", "install", "--simulate", "--no-install-recommends", *_PACKAGES]
    said = subprocess.run(plan, check=True, capture_output=True, text=True).stdout
    with tempfile.TemporaryDirectory(dir=UNPACKED.parent) as folder:
        download = ["apt-get", "-qq", "-o", "APT::Sandbox::User=root", "download"]
        subprocess.run([*download, *re.findall(r"(?m)^Inst (\S+)", said)], cwd=folder, check=True)
        for package in Path(folder).glob("*.deb"):
            subprocess.run(["dpkg", "-x", package, f"{folder}/root"], check=True)
        os.rename(f"{folder}/root", UNPACKED)


def _end_with_parent():
    ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG


class CephServer:
    """As a context manager it starts, and ends by going away with all its data."""

    def __init__(self, port=None):
        # Not pytest's folder: the name of a Unix socket may be only 107 bytes long.
        self.root = Path(tempfile.mkdtemp(prefix="ceph-"))
        self._monitor, free = free_ports(2)
        self.url = f"http://127.0.0.1:{port or free}"
        self.env = {"ST_AUTH": f"{self.url}/auth/1.0", "ST_USER": "test:swift", "ST_KEY": "testing"}
        self.s3_env = {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "not-a-real-secret",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self._top = Path("/") if all(map(shutil.which, _PACKAGES)) else UNPACKED
        self._libraries = self._top / "usr/lib" / sysconfig.get_config_var("MULTIARCH")
        self._processes = []

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            with process:
                process.kill()
        shutil.rmtree(self.root, ignore_errors=True)

    def _start(self):
        cluster, disk, monmap = str(uuid.uuid4()), str(uuid.uuid4()), self.root / "monmap"
        self._configure(cluster)
        address = f"[v2:127.0.0.1:{self._monitor}]"
        self._run("monmaptool", "--create", "--addv", "a", address, "--fsid", cluster, monmap)
        self._run("ceph-mon", "--mkfs", "-i", "a", "--monmap", monmap)
        self._serve("ceph-mon", "-i", "a")
        self._run(_SYSTEM_PYTHON, self._top / "usr/bin/ceph", "osd", "new", disk)
        self._run("ceph-osd", "-i", "0", "--mkfs", "--osd-uuid", disk)
        self._serve("ceph-osd", "-i", "0")
        self._serve("radosgw", "-n", "client.rgw")
        deadline = time.monotonic() + 180
        while not self._answers():
            if any(p.poll() is not None for p in self._processes) or time.monotonic() > deadline:
                raise RuntimeError(f"Ceph did not start:\n{self._said()}")
            time.sleep(0.2)
        s3 = ["--access-key", "testing", "--secret", self.s3_env["AWS_SECRET_ACCESS_KEY"]]
        swift = ["--subuser", "test:swift", "--key-type", "swift", "--secret", "testing"]
        user = ["--uid", "test"]
        self._run("radosgw-admin", "user", "create", *user, "--display-name", "test", *s3)
        self._run("radosgw-admin", "subuser", "create", *user, "--access", "full", *swift)

    def _configure(self, cluster):
        root, libraries = self.root, self._libraries
        for name in ("mon", "osd", "rgw"):
            (root / name).mkdir()
        (root / "keyring").touch()
        (root / "ceph.conf").write_text(f"""
[global]
fsid = {cluster}
mon host = v2:127.0.0.1:{self._monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
run dir = {root}
crash dir = {root}
admin socket = {root}/$name.$pid.asok
log file = {root}/$name.log
mon cluster log file = {root}/cluster.log
keyring = {root}/keyring
plugin dir = {libraries}/ceph
erasure code dir = {libraries}/ceph/erasure-code
osd class dir = {libraries}/rados-classes
mon data = {root}/mon
osd data = {root}/osd
rgw data = {root}/rgw
osd objectstore = memstore
memstore device bytes = {4 << 30}
osd pool default size = 1
osd pool default min size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
mon allow pool size one = true
osd crush chooseleaf type = 0
mon data avail crit = 1
[mon]
public addr = v2:127.0.0.1:{self._monitor}
[client.rgw]
# Without this, the gateway never gets in to a cluster that has no authentication.
ms mon client mode = crc
rgw frontends = beast endpoint={self.url.removeprefix("http://")}
rgw thread pool size = 32
rgw crypt require ssl = false
rgw crypt s3 kms backend = testing
rgw crypt s3 kms encryption keys = {KMS_KEY}={base64.b64encode(os.urandom(32)).decode()}
""")

    def _spawn(self, *command):
        top, libraries = self._top, self._libraries
        folders = (libraries, libraries / "ceph", top / "usr/lib", top / "lib" / libraries.name)
        env = {
            "CEPH_CONF": str(self.root / "ceph.conf"),
            "LD_LIBRARY_PATH": os.pathsep.join(map(str, folders)),
            "PATH": f"{top}/usr/bin:{os.defpath}",
            "PYTHONPATH": str(top / "usr/lib/python3/dist-packages"),
        }
        with open(self.root / "output", "ab") as output:
            return subprocess.Popen(
                command,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=_end_with_parent,
            )

    def _run(self, *command):
        self._processes.append(self._spawn(*command))
        if self._processes[-1].wait(180):
            raise RuntimeError(f"{command[0]} failed:\n{self._said()}")
        self._processes.pop()

    def _serve(self, *command):
        self._processes.append(self._spawn(*command, "-f"))

    def _said(self):
        return (self.root / "output").read_text(errors="replace")[-4000:]

    def _answers(self):
        with requests.Session() as http, suppress(requests.RequestException):
            http.trust_env = False
            return http.get(self.url, timeout=5).ok
        return False

    def swift(self):
        """Return a python-swiftclient connection, to look behind the store's back."""
        from swiftclient import Connection

        return Connection(*self.env.values(), retries=0)

    def client(self):
        """Return a boto3 client, for the same."""
        return boto3_client(self.s3_env)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--prepare", action="store_true", help="unpack Ceph, and exit")
    parser.add_argument("--port", type=int, help="the port to serve on; any free one by default")
    options = parser.parse_args()
    if options.prepare:
        prepare()
        return
    if problem := missing():
        sys.exit(problem)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), CephServer(options.port) as server:
            print("# Ceph is running. Ctrl-C stops it and removes its data. In another shell:")
            for env in (server.env, server.s3_env):
                print("export", *(f"{name}={value}" for name, value in env.items()), flush=True)
            signal.pause()
    except RuntimeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
