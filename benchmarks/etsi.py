"""The ETSI service under load: python -m benchmarks.etsi [OBJECTS...] [--large SIZE]

Everything is written beneath TMPDIR, so that chooses the file system.
"""

import argparse
import base64
import http.client
import json
import os
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from sirf_core.units import format_size, parse_size
from sirf_etsi.profiles import STORAGE
from sirf_service.users import add_user
from tests.servers.etsi_server import EtsiServer
from tests.servers.tsa import Authority
from tests.services.etsi.large import FORMS, round_trip

LOGIN = ("bench", "a password for the benchmark")
HEADERS = {
    "Authorization": "Basic " + base64.b64encode(":".join(LOGIN).encode()).decode(),
    "Content-Type": "application/json",
}


def connect(url: str) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection(url.removeprefix("http://")))


def call(connection: http.client.HTTPConnection, operation: str, **request: object) -> dict:
    connection.request("POST", f"/{operation}", json.dumps(request).encode(), HEADERS)
    reply = json.load(connection.getresponse())
    if "min" in reply["result"]:
        raise SystemExit(f"{operation} failed: {reply['result']}")
    return reply


def preserve(connection: http.client.HTTPConnection) -> str:
    data = {"value": base64.b64encode(os.urandom(1024)).decode()}
    po = {"binaryData": data, "mimeType": "application/octet-stream"}
    return call(connection, "PreservePO", pro=STORAGE, po=[po])["poId"]


def load(url: str, calls: int, clients: int) -> tuple[float, list[float]]:
    """Preserve so many objects of 1 KiB. Return the calls a second, and the time of each."""

    def client(number: int) -> list[float]:
        times = []
        with connect(url) as connection:
            for _ in range(number, calls, clients):
                start = time.perf_counter()
                preserve(connection)
                times.append(time.perf_counter() - start)
        return times

    start = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        times = [each for some in pool.map(client, range(clients)) for each in some]
    return calls / (time.perf_counter() - start), times


def single_calls(url: str) -> list[float]:
    """Return the time of a retrieval, a trace and a deletion, with nothing else going on."""
    times = []
    with connect(url) as connection:
        poid = preserve(connection)
        for operation in ("RetrievePO", "RetrieveTrace"):  # which wait for the stamp and the log
            call(connection, operation, poId=poid)
        for operation in ("RetrievePO", "RetrieveTrace", "DeletePO"):
            start = time.perf_counter()
            call(connection, operation, poId=poid)
            times.append(time.perf_counter() - start)
    return times


def rates(server: EtsiServer, options: argparse.Namespace) -> None:
    """The container is filled through the service, so that it has a real one's log and stamps.

    The timed calls grow it by a quarter at least. So they always include a writing of the catalog,
    which a shorter run would either miss or give too much weight.
    """
    print(
        "| Stored objects | PreservePO a second | Ratio | While filling | Median call "
        "| Slowest call | RetrievePO | RetrieveTrace | DeletePO | Peak memory |"
    )
    print("| --- " * 10 + "|")
    stored, first = 0, None
    for objects in sorted(options.objects):
        filling, earlier = load(server.url, max(objects - stored, 1), options.clients)
        os.sync()
        calls = max(options.calls, objects // 4)
        rate, times = load(server.url, calls, options.clients)
        stored, first = max(objects, stored) + calls, first or rate
        singles = " | ".join(f"{each * 1000:.0f} ms" for each in single_calls(server.url))
        print(
            f"| {objects:,} | {rate:.0f} | {rate / first:.2f} | {filling:.0f} "
            f"| {statistics.median(times) * 1000:.0f} ms | {max(times + earlier):.1f} s "
            f"| {singles} | {server.peak_memory() >> 20} MiB |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("objects", nargs="*", type=int, default=[1000, 100_000])
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--calls", type=int, default=4000, help="the fewest to time at each size")
    parser.add_argument("--large", type=parse_size, default="1GiB", help="0 leaves it out")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory(prefix="sirf-etsi-") as scratch,
        Authority(Path(scratch, "tsa")) as authority,
    ):
        add_user(users := Path(scratch, "users"), *LOGIN)
        with EtsiServer(Path(scratch, "many"), authority, users) as server:
            rates(server, options)
        if options.large:
            print(f"\n| {format_size(options.large)} as | In | Out | Peak memory |")
            print("| --- " * 4 + "|")
        for form in FORMS if options.large else ():
            with EtsiServer(Path(scratch, form), authority, users) as server:
                seconds = round_trip(server.url, LOGIN, form, options.large)
                shown = " | ".join(f"{each:.1f} s" for each in seconds)
                print(f"| {form} | {shown} | {server.peak_memory() >> 20} MiB |", flush=True)


if __name__ == "__main__":
    main()
