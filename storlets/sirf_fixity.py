"""A storlet that hashes an object inside OpenStack Swift, so that its bytes stay there.

This one file is uploaded as it is, and runs on the cluster's Python (3.9 or later) with only the
standard library.

Parameters: ``algorithms``, a comma-separated list of ``hashlib`` names, and ``nonce``, any text.

The reply has the nonce as its ``Sirf-Fixity`` metadata. Its body is any number of spaces, and
then one line of JSON: ``format``, ``agent``, ``nonce``, ``available`` (the algorithms on offer),
and either ``size`` and ``digests``, or ``error``. Swift answers 200 even if a storlet dies or its
input is cut short, so only that line counts, and only if ``size`` is the object's size.
"""

from __future__ import annotations

import hashlib
import json
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

FORMAT = "sirf-fixity/1"
AGENT = "sirf_fixity.py storlet 1.0"

_CHUNK = 1 << 20
# Swift drops a reply that is silent for ten seconds, and passes it on only in blocks this large.
_PADDING = b" " * (16 << 10)
_PADDING_SECONDS = 2.0
# Padding for ever would hide a hung disk from every time-out.
_STALLED_SECONDS = 300.0


class Fixity:
    def __init__(self, logger: Any) -> None:
        self._logger = logger
        self._last_read = time.monotonic()

    def __call__(
        self, in_files: Sequence[Any], out_files: Sequence[Any], params: Mapping[str, str]
    ) -> None:
        source, reply = in_files[0], out_files[0]
        nonce = params.get("nonce", "")
        reply.set_metadata({"Sirf-Fixity": nonce, "Content-Type": "application/json"})
        record = {"format": FORMAT, "agent": AGENT, "nonce": nonce, "available": _available()}
        finished = threading.Event()
        padder = threading.Thread(target=self._keep_alive, args=(reply, finished))
        padder.start()
        try:
            outcome = self._hash(source, params.get("algorithms", "sha256").split(","))
        except Exception as error:
            outcome = {"error": f"{type(error).__name__}: {error}"}
            self._logger.error(outcome["error"] + "\n")
        finally:
            finished.set()
            padder.join()
            source.close()
        reply.write(json.dumps({**record, **outcome}).encode() + b"\n")
        reply.close()

    def _hash(self, source: Any, algorithms: Sequence[str]) -> dict[str, Any]:
        hashers = {name: hashlib.new(name, usedforsecurity=False) for name in algorithms}
        size = 0
        while piece := source.read(_CHUNK):
            size += len(piece)
            for hasher in hashers.values():
                hasher.update(piece)
            self._last_read = time.monotonic()
        return {"size": size, "digests": {name: h.hexdigest() for name, h in hashers.items()}}

    def _keep_alive(self, reply: Any, finished: threading.Event) -> None:
        while not finished.wait(_PADDING_SECONDS):
            if time.monotonic() - self._last_read < _STALLED_SECONDS:
                reply.write(_PADDING)
                reply.flush()


def _available() -> list[str]:
    """Return the algorithms of fixed length that this Python can really run."""
    found = []
    for name in sorted(hashlib.algorithms_available):
        try:
            if hashlib.new(name, usedforsecurity=False).digest_size:
                found.append(name)
        except ValueError:
            continue
    return found
