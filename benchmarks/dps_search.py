"""Search in the Finnish service as it grows: python -m benchmarks.dps_search [SMALL LARGE]

Each index is filled straight from generated METS documents, with no container behind it, since a
search reads none. The real routes then answer over HTTP, with a login and the access log, and the
two sizes take turns so that both meet the same noise. Everything is written beneath TMPDIR.
"""

import argparse
import base64
import http.client
import json
import random
import statistics
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from itertools import accumulate
from pathlib import Path
from urllib.parse import urlencode

from sirf_core.units import format_size
from sirf_dps.access.indexer import Indexer, document
from sirf_dps.access.rest.app import Api
from sirf_dps.access.rest.searching import Searching
from sirf_dps.access.search.index import Index
from sirf_dps.access.search.lucene import parse
from sirf_dps.access.search.tables import Package, Type
from sirf_service.serving import running
from sirf_service.settings import Address, Settings
from sirf_service.users import add_user
from tests.services.dps.sips import CONTRACT, mets_of

TARGET = 3
ROUNDS = 21
LOGIN = ("bench", "a password for the benchmark")
HEADERS = {"Authorization": "Basic " + base64.b64encode(":".join(LOGIN).encode()).decode()}
FORMATS = ["text/plain"] * 5 + ["image/tiff"] * 3 + ["application/pdf", "audio/flac"]


def vocabulary(size=200_000):
    """Return words by rank. They are drawn by Zipf's law, so new ones keep coming."""
    dice, words = random.Random(0), {}
    syllables = [consonant + vowel for consonant in "hjklmnprstv" for vowel in "aeiouyäö"]
    while len(words) < size:
        words["".join(dice.choices(syllables, k=dice.randint(3, 5)))] = None
    return list(words)


WORDS = vocabulary()
ODDS = list(accumulate(1 / rank for rank in range(1, len(WORDS) + 1)))


def created(number):
    return (datetime(2000, 1, 1) + timedelta(hours=2 * number)).isoformat()


def title(number):
    return random.Random(number).choices(WORDS, cum_weights=ODDS, k=6)


def package(number):
    files = {f"data/{number}/{name}": f"{number}{name}".encode() for name in ("a.dat", "b.dat")}
    mets = mets_of(
        files,
        objid=f"item-{number}",
        title=" ".join(title(number)),
        format_name=FORMATS[number % len(FORMATS)],
    ).replace(b'CREATEDATE="2026-03-17T09:00:00"', f'CREATEDATE="{created(number)}"'.encode())
    return document(Package(f"aip-{number}", CONTRACT, Type.AIP, ""), mets)


def queries(size):
    """Return each kind of query with its page. What is sought by name is among the newest."""
    late = size - 7
    rare = max(title(late), key=WORDS.index)
    first, second, third = WORDS[:3]
    return {
        "everything": ("", 1),
        "all AIPs, page 10": ("pkg_type:AIP", 10),
        "one identifier": (f"mets_OBJID:item-{late}", 1),
        "a rare word": (f"title:{rare}", 1),
        "a common word": (f"title:{first}", 1),
        "no such word": ("title:nowhere", 1),
        "a word under any key": (rare, 1),
        "a format": ("formatName:image/tiff", 1),
        "AND and NOT": (f"title:{second} AND formatName:image/tiff AND NOT title:{first}", 1),
        "rare AND common": (f"title:{rare} AND pkg_type:AIP", 1),
        "a phrase": (f'title:"{first} {second}"', 1),
        "proximity": (f'title:"{first} {second}"~3', 1),
        "a boost": (f"title:{first} OR title:{third}^4", 1),
        "a short prefix": ("title:ka*", 1),
        "a long prefix": (f"title:{rare[:5]}*", 1),
        "a range of a day": (f"CREATEDATE:[{created(late - 12)} TO {created(late)}]", 1),
        "a range of half": (f"CREATEDATE:[{created(size // 2)} TO *] AND pkg_type:AIP", 1),
        "fuzzy": (f"title:{rare[:-1]}x~", 1),
        "a leading wildcard": (f"title:*{rare[2:]}", 1),
        "an AND that none meets": ("formatName:image/tiff AND formatName:text/plain", 1),
    }


class Served:
    def __init__(self, folder, size, stack):
        folder.mkdir()
        self.queries, began = queries(size), time.perf_counter()
        self.index = stack.enter_context(closing(Index(folder / "index")))
        for start in range(0, size, 500):
            self.index.add(map(package, range(start, min(size, start + 500))))
        took, room = time.perf_counter() - began, sum(f.stat().st_size for f in folder.iterdir())
        print(f"{size:,} packages indexed in {took:.1f} s, in {format_size(room)}", flush=True)
        add_user(folder / "users", *LOGIN, contracts=[CONTRACT])
        settings = Settings(
            listen=Address("127.0.0.1", 0), users=folder / "users", access_log=folder / "log"
        )
        indexer = Indexer(None, None, self.index, threading.Event())  # which never catches up
        url = stack.enter_context(running(Api(Searching(indexer, 5).routes()), settings))
        self.host = url.removeprefix("http://")

    def time(self, kind):
        """Return the seconds over HTTP, the seconds in the index alone, and the results."""
        query, page = self.queries[kind]
        address = f"/api/2.0/{CONTRACT}/search?{urlencode({'q': query, 'page': page})}"
        with closing(http.client.HTTPConnection(self.host)) as connection:
            connection.connect()
            began = time.perf_counter()
            connection.request("GET", address, headers=HEADERS)
            reply = json.load(connection.getresponse())
            answered = time.perf_counter()
        if reply["status"] != "success":
            raise SystemExit(f"{query} failed: {reply}")
        again = time.perf_counter()
        self.index.search(CONTRACT, parse(query), (page - 1) * 20, 20, 5)
        return answered - began, time.perf_counter() - again, len(reply["data"]["results"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition(":")[0])
    parser.add_argument("small", type=int, nargs="?", default=1000)
    parser.add_argument("large", type=int, nargs="?", default=100_000)
    sizes = parser.parse_args()
    if not 200 <= sizes.small <= sizes.large:
        parser.error("SMALL must be at least 200, and LARGE no less than SMALL")
    with tempfile.TemporaryDirectory(prefix="sirf-dps-") as scratch, ExitStack() as stack:
        both = [Served(Path(scratch, name), size, stack) for name, size in vars(sizes).items()]
        print(f"\n| Query | Results | ms at {sizes.small:,} | ms at {sizes.large:,} ", end="")
        print("| Ratio | Ratio without HTTP |\n" + "| --- " * 6 + "|")
        missed = []
        for kind in both[0].queries:
            rounds = [[served.time(kind) for served in both] for _ in range(ROUNDS)]
            (small, small_alone, few), (large, large_alone, many) = (
                map(statistics.median, zip(*times, strict=True))
                for times in zip(*rounds, strict=True)
            )
            print(
                f"| {kind} | {few}, {many} | {small * 1000:.1f} | {large * 1000:.1f} "
                f"| {large / small:.1f} | {large_alone / small_alone:.1f} |"
            )
            if large > TARGET * small:
                missed.append(kind)
        print(f"\nMore than {TARGET} times as slow: {', '.join(missed) or 'none'}")


if __name__ == "__main__":
    main()
