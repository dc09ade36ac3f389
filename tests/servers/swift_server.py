"""A real OpenStack Swift on loopback, with the real Storlets engine. Linux only.

    python -m tests.servers.swift_server --prepare    once, to build the engine's C library
    python -m tests.servers.swift_server              serve until interrupted

Storlets run without isolation, as the calling user. Nothing replicates, heals or expires.
"""

import argparse
import hashlib
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack, suppress
from importlib import metadata, util
from pathlib import Path

import requests

from tests.servers import keystone_server, swift_node
from tests.servers.swift_config import ACCOUNTS, HASH_SUFFIX, KEY, object_servers, write_config


def missing(storlets=True):
    """Return what to do before a server can start, or None if it can."""
    if sys.platform != "linux" or not util.find_spec("swift"):
        return "real Swift needs Linux and the test extra: run pip install '.[test]'"
    if storlets and not swift_node.SBUS.exists():
        return (
            "the Storlets engine is not built: run python -m tests.servers.swift_server --prepare"
        )
    return None


def prepare():
    """Build libsbus, which the storlets wheel leaves out, into this Python environment."""
    if swift_node.SBUS.exists():
        return
    if not shutil.which("cc"):
        sys.exit("building the Storlets engine's library needs a C compiler named cc")
    release = f"storlets=={metadata.version('storlets')}"
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--no-binary", "storlets", "--dest", folder, release], check=True)
        with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as archive:
            for member in archive:
                if member.name.endswith(("src/c/sbus/sbus.c", "src/c/sbus/sbus.h")):
                    text = archive.extractfile(member).read()
                    Path(folder, Path(member.name).name).write_bytes(text)
        subprocess.run(["cc", "-shared", "-fPIC", "-O2", "sbus.c"], cwd=folder, check=True)
        shutil.move(f"{folder}/a.out", swift_node.SBUS)


def free_ports(number):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(number)]
        return [listener.getsockname()[1] for listener in held]


class SwiftServer:
    """A cluster in a temporary folder. As a context manager it starts, and ends by going away.

    ``constraints`` are Swift's own, such as ``{"max_file_size": 2**20}``. An account starts with
    storlets neither enabled nor deployed. Each of the ``replicas`` has an object server of its
    own. With ``keystone``, a real one serves beside tempauth, and ``self.keystone`` describes it.
    """

    def __init__(
        self,
        *,
        port=None,
        storlets=True,
        token_life=86400,
        constraints=None,
        writes_per_second=0,
        replicas=1,
        keystone=False,
        folder=None,
        access_log=True,
    ):
        # Not pytest's folder: the name of a Unix socket may be only 107 bytes long.
        self.root = Path(tempfile.mkdtemp(prefix="swift-", dir=folder))
        self._stores = ["account", "container", *object_servers(replicas)]
        kinds = [*(["keystone"] if keystone else []), *self._stores, "proxy"]
        self.ports = dict(zip(kinds, free_ports(len(kinds)), strict=True))
        self.keystone = None
        self.ports["proxy"] = port or self.ports["proxy"]
        self.url = f"http://127.0.0.1:{self.ports['proxy']}"
        self.env = self._env(ACCOUNTS[0])
        self._spare = iter(ACCOUNTS[1:])
        self._processes = {}
        self._http = requests.Session()
        self._http.trust_env = False
        disks = [f"{name.replace('object', 'node')}/d" for name in object_servers(replicas)]
        for name in ("bin", "etc", "log", "pids", *disks):
            (self.root / name).mkdir(parents=True)
        (self.root / "bin/swift_node.py").symlink_to(Path(swift_node.__file__).resolve())
        # The engine pipes each storlet's output into a program of this name.
        (self.root / "bin/logger").write_text("#!/bin/sh\nexec cat\n")
        (self.root / "bin/logger").chmod(0o755)
        self._options = {
            "storlets": storlets,
            "token_life": token_life,
            "constraints": constraints or {},
            "writes_per_second": writes_per_second,
            "replicas": replicas,
            "encryption": False,
            "access_log": access_log,
        }

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.root, ignore_errors=True)

    def start(self):
        """Start whatever is not running, and wait until it answers."""
        if not self._processes:
            write_config(self.root, self.ports, **self._options)
            keeper = swift_node.spawn(self.root, "swift", "keep", stdin=subprocess.PIPE)
            self._processes["keeper"] = keeper
        if not (self.root / "etc/object.ring.gz").exists():
            ports = [self.ports[kind] for kind in self._stores]
            if swift_node.spawn(self.root, "rings", "rings", *ports).wait():
                raise RuntimeError(f"the rings could not be built:\n{self.log('rings')}")
        for kind, port in self.ports.items():
            if kind == "keystone" and kind not in self._processes:
                keystone_server.write_config(self.root)
                role = (kind, port, keystone_server.ADMIN)
                self._processes[kind] = swift_node.spawn(self.root, kind, *role)
            elif kind not in self._processes:
                self._processes[kind] = swift_node.spawn(self.root, kind, "serve", kind)
        deadline = time.monotonic() + 180
        for kind in self.ports:
            while not self._answers(kind):
                if self._processes[kind].poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the {kind} server did not start:\n{self.log(kind)}")
                time.sleep(0.05)
        if "keystone" in self.ports and not self.keystone:
            self.keystone = keystone_server.Keystone(self.ports["keystone"], self.url)

    def stop(self, kind=None):
        """Kill the whole cluster, or one of ``ports``, without warning. Its data stays."""
        if kind is None:
            swift_node.kill_all(self.root)
        for name in [kind] if kind else list(self._processes):
            with self._processes.pop(name) as process:
                process.kill()
        self._http.close()

    def restart(self, **options):
        """Crash and come back, maybe with ``encryption``. Old tokens are no longer accepted."""
        self.stop()
        self._options |= options
        self.start()

    def log(self, name="swift"):
        return (self.root / "log" / f"{name}.log").read_text(errors="replace")

    @property
    def s3_env(self):
        """The variables that point boto3 at this cluster's S3 interface."""
        return {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": self.env["ST_USER"],
            "AWS_SECRET_ACCESS_KEY": KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def spare_account(self):
        """Return variables like ``env`` for an account that nothing has used."""
        return self._env(next(self._spare))

    def login(self, env=None):
        """Return an account's storage address and a token for it."""
        env = env or self.env
        headers = {"X-Auth-User": env["ST_USER"], "X-Auth-Key": env["ST_KEY"]}
        reply = self._http.get(env["ST_AUTH"], headers=headers, timeout=60)
        reply.raise_for_status()
        return reply.headers["X-Storage-Url"], reply.headers["X-Auth-Token"]

    def request(self, method, path, *, env=None, headers=None, **options):
        """Ask Swift directly about ``CONTAINER/OBJECT``, and return the reply."""
        url, token = self.login(env)
        headers = {"X-Auth-Token": token, **(headers or {})}
        url = f"{url}/{path}".rstrip("/")
        return self._http.request(method, url, headers=headers, timeout=60, **options)

    def names(self, container, prefix=""):
        """Return every name in a container, segments included."""
        reply = self.request("GET", container, params={"format": "json", "prefix": prefix})
        return [item["name"] for item in reply.json()]

    def data_file(self, container, name, account=ACCOUNTS[0]):
        """Return the file in which Swift keeps an object's bytes."""
        return self.replicas(container, name, account)[0]

    def replicas(self, container, name, account=ACCOUNTS[0]):
        """Return that file on each object server that has one."""
        path = f"/AUTH_{account}/{container}/{name}{HASH_SUFFIX}"
        digest = hashlib.md5(path.encode()).hexdigest()
        pattern = f"d/objects/*/{digest[-3:]}/{digest}/*.data"
        found = (max(node.glob(pattern), default=None) for node in sorted(self.root.glob("node*")))
        return list(filter(None, found))

    def flip_byte(self, container, name, offset=0, replica=0):
        """Damage an object on disk, behind Swift's back."""
        with open(self.replicas(container, name)[replica], "r+b") as file:
            file.seek(offset)
            flipped = bytes([file.read(1)[0] ^ 0xFF])
            file.seek(offset)
            file.write(flipped)

    def _env(self, account):
        return {"ST_AUTH": f"{self.url}/auth/v1.0", "ST_USER": f"{account}:tester", "ST_KEY": KEY}

    def _answers(self, kind):
        with suppress(requests.RequestException):
            path = "v3" if kind == "keystone" else "healthcheck"
            return self._http.get(f"http://127.0.0.1:{self.ports[kind]}/{path}", timeout=5).ok
        return False


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--prepare", action="store_true", help="build what storlets need, and exit")
    parser.add_argument("--port", type=int, help="the port to serve on; any free one by default")
    parser.add_argument("--no-storlets", action="store_true", help="leave the middleware out")
    parser.add_argument("--replicas", type=int, default=1, help="object servers; 1 by default")
    parser.add_argument("--keystone", action="store_true", help="serve a real Keystone too")
    options = parser.parse_args()
    if problem := missing(storlets=not (options.prepare or options.no_storlets)):
        sys.exit(problem)
    if options.prepare:
        prepare()
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    server = SwiftServer(
        port=options.port,
        storlets=not options.no_storlets,
        replicas=options.replicas,
        keystone=options.keystone,
    )
    try:
        with suppress(KeyboardInterrupt), server:
            print("# Swift is running. Ctrl-C stops it and removes its data. In another shell:")
            for env in (server.env, server.s3_env):
                print("export", *(f"{name}={value}" for name, value in env.items()), flush=True)
            if server.keystone:
                print("# Or, in place of the ST_ variables:")
                print("export", *(f"{n}='{v}'" for n, v in server.keystone.env.items()), flush=True)
            signal.pause()
    except RuntimeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
