"""Small jobs on large and old containers: python -m benchmarks.growth [--objects N] [GROUP...]"""

import argparse
import os
import socket
import socketserver
import statistics
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import sirf_core
from benchmarks.measure import Side, alternate, make_tree, remove, run

ONE_FILE = "files/0001/file-0000200.bin"
ONE_MORE = "date +%N > more && sirf add {} more --defer-catalog"


class Wire(socketserver.ThreadingTCPServer):
    """Stands before a server on loopback, and counts every byte in both directions."""

    daemon_threads = True
    request_queue_size = 64

    def __init__(self, url: str) -> None:
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target = ("127.0.0.1", urlsplit(url).port)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.pieces: list[int] = []
        threading.Thread(target=self.serve_forever, daemon=True).start()


class _Relay(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        with socket.create_connection(self.server.target) as upstream:
            back = threading.Thread(target=self._pass_on, args=(upstream, self.request))
            back.start()
            self._pass_on(self.request, upstream)
            back.join()

    def _pass_on(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 20):
                self.server.pieces.append(len(data))
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


def wire(folder: Path, _objects: int) -> None:
    from tests.servers.swift_server import SwiftServer

    make_tree(folder / "files", 50_000, 100)
    make_tree(folder / "large", 1, 64 << 20)
    box = "swift://box"
    work = {
        "The first command, `info`": f"sirf info {box}",
        "`info`": f"sirf info {box}",
        "`cat` of 100 bytes": f"sirf cat {box} {ONE_FILE}",
        "`verify` of the large file": f"sirf verify {box} large",
        "`verify --budget 1M`": f"sirf verify {box} --budget 1M",
        "`copy` to it, with nothing to do": f"sirf copy source {box}",
        "`add --defer-catalog` of a small file": ONE_MORE.format(box),
        "`catalog`": f"sirf catalog {box}",
    }
    with SwiftServer() as server, Wire(server.url) as counted:
        os.environ.update(server.env, ST_AUTH=f"{counted.url}/auth/v1.0")
        run(f"sirf storlet deploy {box} && sirf add --pack source files large", folder)
        run(f"sirf copy --pack source {box}", folder)
        print("| Work | Moved |\n| --- | --- |")
        for name, command in work.items():
            counted.pieces.clear()
            run(command, folder)
            print(f"| {name} | {sum(counted.pieces) / 1e6:.2f} MB |", flush=True)


def large(folder: Path, objects: int) -> None:
    for name, number in (("few", 1000), ("many", objects)):
        make_tree(folder / "files", number, 100)
        run(f"sirf add --pack {name} files", folder)
        remove(folder / "files")
    print(f"| Work | 1,000 objects | {objects:,} objects | Ratio |\n" + "| --- " * 4 + "|")
    for work, command, runs in (
        ("The first command, `info`", "sirf info {}", 1),
        ("`add --defer-catalog`", ONE_MORE, 5),
        ("`cat`", f"sirf cat {{}} {ONE_FILE}", 5),
        ("`info`", "sirf info {}", 5),
    ):
        few, many = alternate([Side(command.format(n)) for n in ("few", "many")], folder, runs)
        times = f"{few.seconds:.2f} s | {many.seconds:.2f} s | {many.seconds / few.seconds:.1f}"
        print(f"| {work} | {times} |", flush=True)


def years(folder: Path, _objects: int) -> None:
    """Age one container by ten years of real checks, then run a month's nights on it and on a
    new one in turn. Until then, its copy is brought up to date once a month."""
    os.environ["SIRF_HOME"] = str(folder / "home")
    make_tree(folder / "files", 3000, 4096)
    for name in ("new", "old"):
        run(f"sirf add {name} files && sirf copy {name} {name}-copy", folder)
    for night in range(1, 3651):
        sirf_core.verify(folder / "old", budget="1/30", jobs=1)
        if night % 30 == 0 or night == 3650:
            sirf_core.copy(folder / "old", folder / "old-copy", jobs=1)
    work = {"A night's check": "sirf verify {0} --budget 1/30", "`copy`": "sirf copy {0} {0}-copy"}
    times = {(title, name): [] for title in work for name in ("new", "old")}
    for _ in range(32):
        for title, name in times:
            times[title, name].append(run(work[title].format(name), folder).seconds)
    print("| Work | First month | After ten years | Ratio | Its longest |\n" + "| --- " * 5 + "|")
    for title in work:
        new, old = (statistics.median(times[title, name]) for name in ("new", "old"))
        longest = max(times[title, "old"])
        print(f"| {title} | {new:.2f} s | {old:.2f} s | {old / new:.1f} | {longest:.2f} s |")


def main() -> None:
    groups = {group.__name__: group for group in (wire, large, years)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(groups))
    parser.add_argument("--objects", type=int, default=1_000_000)
    options = parser.parse_args()
    if unknown := set(options.groups) - set(groups):
        parser.error(f"there is no group {unknown.pop()}")
    for name in options.groups or groups:
        with tempfile.TemporaryDirectory(prefix="sirf-growth-") as folder:
            groups[name](Path(folder), options.objects)
        print()


if __name__ == "__main__":
    main()
