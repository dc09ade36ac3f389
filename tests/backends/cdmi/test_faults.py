"""Whatever goes wrong ends in a retry or a clear error, and never passes for data."""

import tempfile
from contextlib import closing
from io import BytesIO

import pytest

from sirf_core.errors import Damaged, Full, NotFound, Offline, Refused, Transient, Unreachable
from sirf_core.store import chunks, open_store
from sirf_core.store.contract import read
from tests.backends.cdmi.support import DATA, created, held
from tests.servers.cdmi.messages import Reply

pytestmark = pytest.mark.slow

VALUE = "/a$"
PASSING = [503, 500, 429, "html", "stall", "lose reply"]


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("tenacity.nap.time", type("Clock", (), {"sleep": lambda _: None}))


@pytest.fixture
def server(start_cdmi):
    return start_cdmi()


@pytest.fixture
def store(server):
    with created(server) as store:
        yield store


def impatient(monkeypatch, fault="stall"):
    """A busy machine may pass for a stalled server too, so there are tries to spare."""
    if "stall" in str(fault):
        monkeypatch.setenv("SIRF_TIMEOUT", "0.4")
        monkeypatch.setenv("SIRF_RETRIES", "3")


@pytest.mark.parametrize("fault", [*PASSING, "cut reply", "stall reply", "no length, cut"])
def test_a_read_outlasts_a_passing_fault(server, store, monkeypatch, fault):
    store.put("a", DATA)
    impatient(monkeypatch, fault)
    injected = server.inject(fault, "GET", VALUE, times=1)
    assert read(store, "a") == DATA
    assert injected.hits == 1


@pytest.mark.parametrize("fault", [*PASSING, "cut request", "flip", 409])
def test_a_write_outlasts_a_passing_fault(server, store, monkeypatch, fault):
    impatient(monkeypatch, fault)
    injected = server.inject(fault, "PUT", VALUE, times=1)
    store.put("a", DATA)
    assert server.file(store.location, "a").read_bytes() == DATA
    assert injected.hits == 1


@pytest.mark.parametrize("mode", ["2.0", "cdmi-proxy", "onedata"])
@pytest.mark.parametrize("fault", [503, "html", "cut reply", "lose reply"])
def test_every_request_of_a_session_may_fail_once(start_cdmi, monkeypatch, mode, fault):
    monkeypatch.setenv("SIRF_RETRIES", "30")
    server, spoiled = start_cdmi(mode), set()

    def first_time():
        request = server.requests[-1][:2]
        if request not in spoiled:
            spoiled.add(request)
            return fault
        return None

    server.inject(first_time)
    with open_store(server.location()) as store:
        store.create()
        store.put("log/a", b"old", metadata={"sirf-size": "3"})
        store.put("log/a", b"newer", atomic=True)
        store.put("b", b"")
        store.set_metadata(None, {"sirfLevel": "1"})
        store.delete("b")
        assert (read(store, "log/a"), store.stat("log/a").size) == (b"newer", 5)
        assert store.get_metadata(None) == {"sirflevel": "1"}
        assert list(store.list()) == ["log/"]
        assert held(server, store) == ["log"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (401, "401.*CDMI_PASSWORD"),
        (403, "403.*rights"),
        (503, "503.*gave up"),
        ("html", "web page"),
        ("lose reply", "cut short"),
    ],
)
def test_a_lasting_fault_is_never_absence_or_damage(server, store, fault, words):
    store.put("a", b"kept")
    server.inject(fault)
    for call in (
        store.describe,
        open_store(store.location).describe,
        lambda: read(store, "a"),
        lambda: store.stat("a"),
        lambda: list(store.list()),
        lambda: store.get_metadata("a"),
        lambda: store.put("a", b"kept"),
        lambda: store.put("b", BytesIO(DATA), size=len(DATA)),
        lambda: store.delete("b"),
    ):
        with pytest.raises(Refused if fault == 403 else Unreachable, match=words):
            call()
    assert server.file(store.location, "a").read_bytes() == b"kept"


def test_a_server_that_stays_silent(server, store, monkeypatch):
    monkeypatch.setenv("SIRF_TIMEOUT", "0.1")
    server.inject("stall")
    with pytest.raises(Unreachable, match=r"silent for 0\.1 s.*SIRF_TIMEOUT"):
        read(store, "a")


@pytest.mark.parametrize(
    "body",
    [b"", b"[]", b"{", b"\xff", b"{}", b"[" * 100_000, b'{"childrenrange": "0-1", "children": 7}'],
    ids=range(7),
)
def test_a_malformed_listing_is_not_an_empty_one(server, store, body):
    server.inject(Reply(200, {"Content-Type": "application/cdmi-container"}, body))
    with pytest.raises(Unreachable):
        list(store.list())


@pytest.mark.parametrize(
    "reply",
    [
        Reply(206, {"Content-Range": "bytes 3-5/10"}, b"345"),
        Reply(206, {"Content-Range": "bytes 2-3/10"}, b"23"),
        Reply(206, {}, b"2345"),
        Reply(200, {"Content-Encoding": "gzip"}, b"0123456789"),
        Reply(200, {"Content-Type": "application/cdmi-object"}, b'{"value": "0123456789"}'),
        Reply(304),
    ],
)
def test_a_reply_that_is_not_the_range_is_not_delivered(server, store, reply):
    store.put("a", b"0123456789")
    server.inject(reply, "GET", VALUE)
    with pytest.raises((Unreachable, Refused)):
        read(store, "a", offset=2, length=4)


def test_an_object_that_really_is_a_web_page(server, store):
    store.put("a", b"<html>")
    server.node(store.location, "a").mimetype = "text/html"
    assert read(store, "a") == b"<html>"


def test_a_reply_without_a_length(start_cdmi):
    for mode in ("1.1", "cdmi-proxy"):
        server = start_cdmi(mode)
        store = created(server)
        store.put("a", b"value")
        server.inject("no length", "GET", VALUE)
        if mode == "1.1":
            assert read(store, "a") == b"value"
        else:
            with pytest.raises(Unreachable, match="no length"):
                read(store, "a")


def test_chunked_replies(start_cdmi):
    server = start_cdmi("cdmi-proxy", chunks_replies=True)
    store = created(server)
    store.put("a", DATA)
    assert store.stat("a").size == len(DATA)
    server.inject("cut reply", "GET", VALUE, times=1)
    assert read(store, "a") == DATA
    assert read(store, "a", offset=len(DATA) + 1) == b""


@pytest.mark.parametrize("mode", ["1.1", "cdmi-proxy"])
def test_a_broken_read_goes_on_where_it_stopped(start_cdmi, mode):
    server = start_cdmi(mode)
    store = created(server)
    store.put("a", DATA)
    server.inject("cut reply", "GET", VALUE, times=1)
    assert read(store, "a", offset=7) == DATA[7:]
    assert int(server.requests[-1].headers["Range"][6:-1]) > 1_000_000


def test_two_values_are_never_spliced(server, store):
    store.put("a", DATA)
    server.inject("cut reply", "GET", VALUE, times=1)
    with closing(store.open("a")) as reader:
        reader.read(1000)
        store.put("a", DATA[::-1])
        with pytest.raises(Transient, match="replaced while"):
            list(chunks(reader))


@pytest.mark.parametrize("mode", ["1.1", "onedata"])
@pytest.mark.parametrize("form", ["bytes", "stream", "atomic"])
@pytest.mark.parametrize("fault", ["cut request", "full"])
def test_a_new_object_that_fails_leaves_nothing(start_cdmi, mode, form, fault):
    server = start_cdmi(mode)
    store = created(server)
    if fault == "full":
        server.tree.room = 1000
    else:
        server.inject(fault, "PUT", VALUE)
    source = BytesIO(DATA) if form == "stream" else DATA
    with pytest.raises(Full if fault == "full" else Unreachable) as error:
        store.put("a", source, size=len(DATA), atomic=form == "atomic")
    assert isinstance(error.value, Transient) == (form == "stream" and fault != "full")
    assert held(server, store) == []


def test_a_full_server_that_writes_in_place_keeps_the_old_catalog(start_cdmi):
    server = start_cdmi("onedata")
    store = created(server)
    store.put("a", b"old")
    server.tree.room = 1000
    with pytest.raises(Full):
        store.put("a", DATA, atomic=True)
    assert (read(store, "a"), held(server, store)) == (b"old", ["a"])


def test_a_torn_replacement_leaves_the_new_value_whole_beside_it(start_cdmi):
    server = start_cdmi("onedata")
    store = created(server)
    store.put("a", b"old")
    server.inject("cut request", "PUT", VALUE)
    with pytest.raises(Unreachable, match="the new value is whole in") as error:
        store.put("a", DATA, atomic=True)
    [spare] = store.sweep(float("inf"), remove=False)
    assert spare.name in str(error.value)
    assert read(store, spare.name) == DATA
    assert list(store.list()) == ["a"]


@pytest.mark.parametrize("atomic", [False, True])
def test_a_failed_write_spares_what_another_writer_stored_meanwhile(server, store, atomic):
    theirs = b"other" if atomic else b"the same object"

    def other_writer_wins():
        server.tree.add(server.node(store.location), "a", file=server.tree.receive([theirs]))
        return 403

    server.inject(other_writer_wins, "PUT", VALUE, times=1)
    with pytest.raises(Refused):
        store.put("a", b"the same object", atomic=atomic)
    assert read(store, "a") == theirs


@pytest.mark.parametrize("error", [OSError(5, "I/O error"), Damaged("source"), NotFound("source")])
def test_an_error_of_the_source_comes_out_unchanged(server, store, error):
    class Failing:
        data = BytesIO(DATA)

        def read(self, size):
            if piece := self.data.read(size):
                return piece
            raise error

    with pytest.raises(type(error)) as raised:
        store.put("a", Failing(), size=len(DATA))
    assert raised.value is error
    assert held(server, store) == []


@pytest.mark.parametrize("size", [0, 2**21, len(DATA) - 1, len(DATA) + 1])
def test_a_source_of_another_size_is_not_stored(server, store, size):
    with pytest.raises(Refused, match="bytes long"):
        store.put("a", BytesIO(DATA), size=size)
    assert held(server, store) == []


def test_no_room_to_spool(server, store, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(Refused, match="TMPDIR"):
        store.put("a", BytesIO(DATA * 2))
    assert held(server, store) == []


def test_an_acknowledgement_alone_is_not_believed(server, store):
    store.put("a", b"old")
    server.inject(Reply(204), "PUT", VALUE)
    with pytest.raises(Unreachable, match="acknowledged the write, but"):
        store.put("a", b"new")
    assert read(store, "a") == b"old"


def test_an_object_that_is_not_visible_at_once(server, store):
    server.inject(404, "GET", r"/a\b", skip=1, times=2)
    store.put("a", b"late")
    assert [seen.method for seen in server.requests].count("PUT") == 1


@pytest.mark.parametrize("algorithm", ["SHA256", "SHA160"])
def test_the_servers_hash_exposes_damage_early(start_cdmi, algorithm):
    server = start_cdmi(hashes=(algorithm,))
    store = created(server)
    server.inject("flip", "PUT", "/b$")
    with pytest.raises(Transient, match="cdmi_hash is not that of the bytes sent"):
        store.put("b", BytesIO(DATA), size=len(DATA))
    store.put("log/a", b"right")
    assert held(server, store) == ["log"]
    server.file(store.location, "log/a").write_bytes(b"wrong")
    with pytest.raises(Damaged, match="cdmi_hash"):
        read(store, "log/a")
    assert read(open_store(store.location + "?hash=off"), "log/a") == b"wrong"
    assert store.capabilities.remote_hash_from is None
    with pytest.raises(Refused):
        store.hash("log/a", ["sha256"])


def test_a_value_can_be_read_without_the_right_to_its_metadata(server, store):
    store.put("a", b"1")
    server.inject(403, "GET", "metadata")
    assert read(store, "a") == b"1"


def test_a_busy_object_is_tried_again(server, store):
    server.inject(409, "PUT", "metadata", times=1)
    server.inject(409, "DELETE", times=1)
    store.put("a", b"1", metadata={"sirf-size": "1"})
    assert store.get_metadata("a") == {"sirf-size": "1"}
    store.delete("a")
    assert held(server, store) == []


def test_a_replacement_between_hash_and_value_is_not_damage(server, store):
    store.put("a", b"old")

    def replace():
        node = server.node(store.location, "a")
        node.file.write_bytes(b"new")
        server.tree.touch(node)

    server.inject(replace, "GET", VALUE, times=1)
    assert read(store, "a") == b"new"


@pytest.mark.parametrize("mode", ["1.1", "2.0"])
def test_202_is_waited_out(start_cdmi, mode):
    server = start_cdmi(mode, busy_polls=2)
    store = created(server)
    store.put("log/a", b"slow", metadata={"sirf-size": "4"})
    node = server.node(store.location, "log/a")
    assert node.busy == 0
    node.busy = 4
    assert read(store, "log/a") == b"slow"


def test_202_that_ends_in_an_error_or_never(start_cdmi, monkeypatch):
    server = start_cdmi(busy_polls=1)
    store = created(server)
    store.put("b", b"1")

    def fail():
        server.node(store.location, "a").status = "Error: disk"

    server.inject(fail, "GET", r"/a\?completionStatus")
    with pytest.raises(Unreachable, match="then failed"):
        store.put("a", b"1")
    assert held(server, store) == ["b"]
    monkeypatch.setenv("SIRF_TIMEOUT", "0.3")
    server.node(store.location, "b").status = "Processing"
    with pytest.raises(Offline, match="still preparing"):
        read(store, "b")
    server.inject(Reply(202), None, r"/c\b", skip=1)
    with pytest.raises(Unreachable, match="no progress"):
        store.put("c", b"1")
