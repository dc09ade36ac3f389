"""Runs the installed command in a fork of a process that has already imported the product.

Starting Python and importing take most of a short command's time. A fork is still a process of its
own, with its own arguments, environment, folder, pipes and exit code. The process that it is forked
from never runs a command, so nothing is carried from one to the next.
"""

import atexit
import gc
import importlib.util
import io
import json
import os
import pkgutil
import runpy
import selectors
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress

# These are read as a process starts, so a fork would not notice a change.
_READ_AT_START = ("PYTHON", "LC_", "LANG", "TZ", "TMP", "TEMP", "HOME", "LD_", "SSL_")
_PRELOADED = (
    *("sirf_core.cli", "sirf_core.operations"),
    *("sirf_folder", "sirf_ltfs", "sirf_swift", "sirf_cdmi", "sirf_s3"),
)


def _at_start(env):
    return {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}


class ForkServer:
    def __init__(self, script):
        self._script, self._owner, self._process = script, os.getpid(), None
        self._env = _at_start(os.environ)
        atexit.register(self._stop)

    def can_run(self, env, options):
        """Say whether a fork would be just like ``subprocess.run`` with these options."""
        return (
            sys.platform == "linux"
            and os.getpid() == self._owner
            and threading.current_thread() is threading.main_thread()
            and options.keys() <= {"text", "cwd"}
            and _at_start(env) == self._env
        )

    def run(self, arguments, env, text, cwd=None):
        if not self._process:
            self._start()
        request = [
            arguments,
            {n: os.fsdecode(v) for n, v in env.items()},
            os.path.abspath(cwd or "."),
        ]
        try:
            code, *outputs = self._ask(json.dumps(request).encode())
        except BaseException:
            self._stop()
            raise
        if text:
            outputs = [io.TextIOWrapper(io.BytesIO(output)).read() for output in outputs]
        return subprocess.CompletedProcess([self._script, *arguments], code, *outputs)

    def _start(self):
        self._line, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            # Python sets its streams up by what they are as it starts, so these are pipes too.
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(theirs.fileno()), self._script],
                env=self._env,
                cwd="/",
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                process_group=0,
            )

    def _stop(self):
        if self._process and os.getpid() == self._owner:
            with self._process, self._line:
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process = None

    def _ask(self, request):
        with ExitStack() as stack, selectors.DefaultSelector() as waiting:
            readers, writers = zip(os.pipe(), os.pipe(), strict=True)
            for reader in readers:
                stack.callback(os.close, reader)
                waiting.register(reader, selectors.EVENT_READ, bytearray())
            outputs = [waiting.get_key(reader).data for reader in readers]
            try:
                socket.send_fds(self._line, [request], writers)
            finally:
                for writer in writers:
                    os.close(writer)
            while waiting.get_map():
                for key, _ in waiting.select():
                    if piece := os.read(key.fd, 1 << 16):
                        key.data.extend(piece)
                    else:
                        waiting.unregister(key.fd)
        code = self._line.recv(16)
        assert code, self._process.stderr.read()
        return int(code), *map(bytes, outputs)


def _preload():
    for package in _PRELOADED:
        folders = importlib.util.find_spec(package).submodule_search_locations
        for module in pkgutil.iter_modules(folders, f"{package}."):
            with suppress(ImportError):  # an extra that is not installed
                importlib.import_module(module.name)
    gc.freeze()  # or the collector would have each fork copy every page


def _wait_to_be_forked(line):
    """Return, in each fork, what it is to run."""
    while True:
        request, pipes, *_ = socket.recv_fds(line, 1 << 18, 2)
        if not request:
            sys.exit()
        child = os.fork()
        for number, pipe in enumerate(pipes, 1):
            if not child:
                os.dup2(pipe, number)
            os.close(pipe)
        if not child:
            return json.loads(request)
        line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


def _leave(codes):
    """Taking the modules apart would copy every page that the fork has shared so far."""
    if codes and isinstance(codes[0], int):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(codes[0])


def main():
    _, descriptor, script = sys.argv
    sys.path.insert(0, os.path.dirname(script))
    codes = []
    atexit.register(_leave, codes)  # the first to be registered is the last to run
    _preload()
    with socket.socket(fileno=int(descriptor)) as line:
        arguments, env, folder = _wait_to_be_forked(line)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[:] = [script, *arguments]
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as end:
        codes.append(end.code or 0)
        raise


if __name__ == "__main__":
    main()
