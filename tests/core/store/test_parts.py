import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirf_core.errors import Unreachable, Unsupported
from sirf_core.store.remote import parts
from sirf_core.store.remote.parts import Limits, PartSender, Pieces


class Kept:
    def __init__(self, on_send=lambda: None):
        self.parts, self.state, self._on_send = {}, "new", on_send

    def whole(self, part):
        self.send(part)
        self.state = "whole"

    def begin(self):
        self.state = "begun"

    def send(self, part):
        self._on_send()
        self.parts[part.number] = part.rewound().read()

    def finish(self):
        self.state = "finished"

    def abort(self):
        self.state = "aborted"


def put(upload, data, limits, *, sized=True, sender=None):
    source = Pieces(BytesIO(data), len(data) if sized else None, "it")
    (sender or PartSender(limits.usual, 2)).put(upload, source, limits)


@given(st.binary(max_size=300), st.booleans(), st.integers(1, 20), st.integers(0, 50))
def test_parts_add_up_and_keep_the_limits(data, sized, usual, unsplit):
    limits = Limits(usual=usual, largest=50, count=20, unsplit=unsplit)
    upload = Kept()
    put(upload, data, limits, sized=sized)
    found = [upload.parts[number] for number in range(1, len(upload.parts) + 1)]
    assert b"".join(found) == data
    assert len(found) <= 20
    assert all(usual <= len(part) <= 50 for part in found[:-1])
    assert upload.state == ("whole" if len(data) <= max(usual, unsplit) else "finished")


@pytest.mark.parametrize(("sized", "state"), [(True, "new"), (False, "aborted")])
def test_too_large(sized, state):
    upload = Kept()
    with pytest.raises(Unsupported, match="too large"):
        put(upload, bytes(31), Limits(usual=10, largest=10, count=3), sized=sized)
    assert upload.state == state


def test_all_puts_of_a_store_share_its_buffers():
    sender, sending, most = PartSender(16 << 20, 8), [], []
    full = threading.Event()

    def on_send():
        sending.append(None)
        if len(sending) >= 3:
            full.set()
        assert full.wait(60)
        time.sleep(0.002)
        most.append(len(sending))
        sending.pop()

    def one(_):
        put(Kept(on_send), bytes(100), Limits(usual=10, largest=10, count=10), sender=sender)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(one, range(8)))
    assert max(most) == 3


def test_large_parts_wait_in_temporary_files(monkeypatch, tmp_path):
    monkeypatch.setattr(parts, "IN_MEMORY", 5)
    monkeypatch.setattr("sirf_core.streams.SMALL", 5)
    limits, upload = Limits(usual=10, largest=10, count=3), Kept()
    put(upload, b"0123456789abc", limits)
    assert upload.parts == {1: b"0123456789", 2: b"abc"}
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(Unreachable, match="set TMPDIR"):
        put(Kept(), bytes(20), limits)
