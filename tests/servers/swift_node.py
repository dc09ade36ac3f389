"""What runs inside the test cluster's processes: ``python -m swift_node ROLE ARGUMENT...``.

Swift and the Storlets engine are OpenStack's own code. This file points them at a private folder,
and starts the engine's sandbox as a plain process, so storlets run without isolation.
"""

import fcntl
import gc
import importlib
import json
import logging
import os
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = "SWIFT_NODE_ROOT"
SBUS = Path(sys.prefix, "lib", "storlets-libsbus.so")


def spawn(root, name, *arguments, stdin=subprocess.DEVNULL):
    """Start a role in a session of its own, as Swift and storlets signal their group on exit."""
    env = {ROOT: str(root), "PATH": f"{root}/bin:{os.defpath}", "LANG": "C.UTF-8"}
    env["EVENTLET_NO_GREENDNS"] = "yes"  # no name is looked up, and a resolver is slow to import
    with open(root / "log" / f"{name}.log", "ab") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "swift_node", *map(str, arguments)],
            env={**env, "PYTHONPATH": str(root / "bin")},
            cwd=root,
            stdin=stdin,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    (root / "pids" / str(process.pid)).touch()
    return process


def kill_all(root):
    """End every process group that ``spawn`` started for this folder, except the caller's."""
    for record in (root / "pids").iterdir():
        pid = int(record.name)
        with suppress(OSError):
            # A process number may have been given to something else since it was recorded.
            ours = f"{ROOT}={root}\0".encode() in Path(f"/proc/{pid}/environ").read_bytes()
            if ours and pid != os.getpid():
                os.killpg(pid, signal.SIGKILL)
        record.unlink(missing_ok=True)


def keep(root):
    """Collect the log, and take the cluster down if whoever started it dies."""
    (root / "log.sock").unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.bind(str(root / "log.sock"))
        while sys.stdin not in select.select([sys.stdin, syslog], [], [])[0]:
            os.write(1, syslog.recv(65536).rstrip(b"\0") + b"\n")
    kill_all(root)


def _configure_swift(root):
    from swift.common import utils

    utils.SWIFT_CONF_FILE = str(root / "etc/swift.conf")
    from swift.common import constraints, storage_policy

    constraints.reload_constraints()
    storage_policy.reload_storage_policies()


def rings(root, account, container, *objects):
    _configure_swift(root)
    from swift.common.ring import RingBuilder

    for kind, ports in {"account": [account], "container": [container], "object": objects}.items():
        ring = RingBuilder(4, len(ports), 0)
        for zone, port in enumerate(map(int, ports)):
            place = {"region": 1, "zone": zone, "ip": "127.0.0.1", "port": port}
            ring.add_dev({**place, "device": "d", "weight": 1})
        ring.rebalance(seed=1)
        ring.get_ring().save(str(root / f"etc/{kind}.ring.gz"))


def serve(root, kind):
    _configure_swift(root)
    from swift.common.middleware import proxy_logging

    # The access log ignores log_address, and would fall back on the machine's syslog.
    get_logger = proxy_logging.get_logger
    proxy_logging.get_logger = lambda conf, **options: get_logger(
        {**conf, "log_address": str(root / "log.sock")}, **options
    )
    log_request = proxy_logging.ProxyLoggingMiddleware.log_request

    def log_if_wanted(self, *arguments, **options):
        """Composing a line that is then dropped would take a seventh of the proxy's time."""
        if self.access_logger.isEnabledFor(logging.INFO):
            log_request(self, *arguments, **options)

    proxy_logging.ProxyLoggingMiddleware.log_request = log_if_wanted
    _give_up_on_closed_pipes()
    sys.argv[1:] = [str(root / f"etc/{kind}.conf")]
    importlib.import_module(f"swift.{'obj' if kind.startswith('object') else kind}.server").main()


def _give_up_on_closed_pipes():
    """eventlet writes to one for ever, which takes a whole core once a storlet has died."""
    from eventlet.green import os as green

    write = green.__original_write__

    def write_or_fail(fd, data):
        try:
            return write(fd, data)
        except BrokenPipeError:
            raise OSError("the reader has gone") from None

    green.__original_write__ = write_or_fail


def keystone(root, port, password):
    from socketserver import ThreadingMixIn
    from wsgiref.simple_server import WSGIServer, make_server

    from keystone.cmd import cli

    config = str(root / "etc/keystone.conf")
    owner = ["--keystone-user", str(os.getuid()), "--keystone-group", str(os.getgid())]
    bootstrap = ["bootstrap", "--bootstrap-password", password, "--bootstrap-region-id", "North"]
    bootstrap += ["--bootstrap-public-url", f"http://127.0.0.1:{port}/v3"]
    steps = [["db_sync"], ["fernet_setup", *owner], ["credential_setup", *owner], bootstrap]
    for step in [] if (root / "keystone.db").exists() else steps:
        if not os.fork():  # each reads its settings once, and importing it anew would take seconds
            sys.argv[:] = ["keystone-manage", "--config-file", config, *step]
            cli.main(sys.argv)
            os._exit(0)
        if os.wait()[1]:
            sys.exit(f"keystone-manage {step[0]} failed")
    os.environ["OS_KEYSTONE_CONFIG_FILES"] = config
    del sys.argv[1:]
    from keystone.wsgi.api import application

    server = type("Server", (ThreadingMixIn, WSGIServer), {})
    make_server("127.0.0.1", int(port), application, server).serve_forever()


def _run_agent(name, arguments):
    from storlets.sbus import SBus

    SBus.SBUS_SO_NAME = str(SBUS)
    logging.basicConfig(level="INFO", format="%(asctime)s %(name)s %(message)s")
    agent = importlib.import_module(f"storlets.agent.{name}.server")
    agent.get_logger = lambda name, *_: logging.getLogger(name)
    sys.argv[1:] = arguments
    agent.main()


def factory(root, code_folder, *arguments):
    from storlets.agent.daemon_factory.server import StorletDaemonFactory

    def daemon_command(self, language, path, main, pool_size, pipe, level, version):
        command = [sys.executable, "-B", "-m", "swift_node", "daemon", main, pipe, level]
        env = {ROOT: str(root), "PYTHONPATH": f"{code_folder}/{main}:{root}/bin"}
        return [*command, str(pool_size), self.container_id], env

    StorletDaemonFactory.get_python_args = daemon_command
    _run_agent("daemon_factory", arguments)


def daemon(root, *arguments):
    _run_agent("daemon", arguments)


def __getattr__(name):
    """Build ``Gateway`` on demand, so that importing this file does not import Swift."""
    if name != "Gateway":
        raise AttributeError(name)
    from storlets.gateway.gateways.container import gateway, runtime
    from storlets.sbus import SBus

    SBus.SBUS_SO_NAME = str(SBUS)
    root = Path(os.environ[ROOT])

    class HostPaths:
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.paths.sandbox_pipe_dir = self.paths.host_pipe_dir
            self.paths.sandbox_storlet_base_dir = self.paths.host_storlet_base_dir

    class Sandbox(HostPaths, runtime.RunTimeSandbox):
        def _restart(self, image):
            # Two servers share the sandbox. It keeps the lock open, so that it starts only once.
            with open(root / f"{self.scope}.lock", "w") as claim, suppress(BlockingIOError):
                fcntl.flock(claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
                paths = self.paths.host_storlet_base_dir, self.paths.host_factory_pipe
                spawn(root, "storlets", "factory", *paths, "INFO", self.scope, stdin=claim)

    class Gateway(HostPaths, gateway.StorletGatewayContainer):
        sandbox = Sandbox

    return globals().setdefault(name, Gateway)


class Cache:
    """Takes the place of memcached, which a single proxy process does not need."""

    def __init__(self):
        self._items = {}

    def get(self, key, **_):
        text, until = self._items.get(key, ("null", 0))
        return json.loads(text) if time.time() < until else None

    def set(self, key, value, **options):
        self._items[key] = json.dumps(value), time.time() + (options.get("time") or 86400)

    def incr(self, key, delta=1, **options):
        value = max(0, int(self.get(key) or 0) + delta)
        self.set(key, value, **options)
        return value

    def decr(self, key, delta=1, **options):
        return self.incr(key, -delta, **options)

    def delete(self, key, **_):
        self._items.pop(key, None)


def cache_filter(global_conf, **conf):
    cache = Cache()

    def wrap(app):
        def call(environ, start_response):
            environ["swift.cache"] = cache
            return app(environ, start_response)

        return call

    return wrap


if __name__ == "__main__":
    gc.set_threshold(20_000)
    roles = {role.__name__: role for role in (keep, rings, serve, keystone, factory, daemon)}
    roles[sys.argv[1]](Path(os.environ[ROOT]), *sys.argv[2:])
