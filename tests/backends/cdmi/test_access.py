"""Locations, finding the server, credentials, TLS and redirects."""

import pickle
import socket
from base64 import b64decode
from io import BytesIO

import pytest

from sirf_cdmi.probe import probe
from sirf_core.errors import NotFound, Refused, SirfError, Unreachable
from sirf_core.store import open_store
from sirf_core.store.contract import read
from tests.backends.cdmi.support import DATA, created
from tests.servers.cdmi.access import PASSWORD
from tests.servers.cdmi.messages import VERSION, Reply

SECRET = "hunter2"


def round_trip(store):
    store.put("a", BytesIO(DATA), size=len(DATA))
    store.put("a", DATA[::-1])
    return read(store, "a") == DATA[::-1]


@pytest.mark.parametrize(
    "location",
    [
        f"cdmi+https://me:{SECRET}@127.0.0.1/box",
        f"cdmi+https://me:{SECRET}/x@127.0.0.1/box",
        f"cdmi+https://me:{SECRET}/box",
        f"cdmi+https://127.0.0.1/box?token={SECRET}",
        f"cdmi+https://127.0.0.1/box?version={SECRET}",
        f"cdmi+https:me:{SECRET}@127.0.0.1",
        "cdmi+http://",
        "cdmi+http:///box",
        "cdmi+http://127.0.0.1:99999/box",
        "cdmi+http://[::1/box",
        "cdmi+http://a..b/box",
        "cdmi+http://127.0.0.1/a/../b",
        "cdmi+http://127.0.0.1/a/%2E%2E/b",
        "cdmi+http://127.0.0.1/a%2Fb",
        "cdmi+http://127.0.0.1/cdmi_objectid/1",
        "cdmi+http://127.0.0.1/a#b",
        "cdmi+http://127.0.0.1/a\nb",
    ],
)
def test_bad_locations_are_refused_without_echoing_secrets(location):
    with pytest.raises(Refused) as refusal:
        open_store(location)
    assert SECRET not in str(refusal.value)


def test_spellings_of_one_place_share_a_location(cdmi_location):
    with open_store(cdmi_location + "//caf%c3%a9 x/?version=1.1") as store:
        assert store.location == cdmi_location + "/caf%C3%A9%20x?version=1.1"
        assert open_store(cdmi_location + "/café x?version=1.1").location == store.location
        store.create()
        store.put("a", b"1")
        assert read(pickle.loads(pickle.dumps(store)), "a") == b"1"


@pytest.mark.parametrize(
    ("mode", "switches", "version"),
    [
        ("1.1", {}, "1.1.1"),
        ("1.1", {"versions": ("1.0.2",), "root": "/a/b/c/"}, "1.0.2"),
        ("2.0", {}, "2.0"),
        ("2.0", {"ignores_version": True}, "2.0"),
        ("cdmi-proxy", {}, "1.0.1"),
        ("snia", {}, "1.0.2"),
    ],
)
def test_root_and_dialect_are_found(start_cdmi, mode, switches, version):
    server = start_cdmi(mode, **switches)
    offer = probe(server.location() + "/x/y", write=False).offer
    assert (offer.root, offer.version) == (server.quirks.root, version)
    assert {seen.method for seen in server.requests} == {"GET"}


def test_a_pinned_version_is_the_only_one_offered(start_cdmi):
    server = start_cdmi()
    open_store(server.location() + "?version=1.0.2").create()
    assert {seen.headers[VERSION] for seen in server.requests} == {"1.0.2", None}
    with pytest.raises(Unreachable, match="in that version"):
        probe(server.location() + "?version=2.0")


@pytest.mark.parametrize("put_only_creates", [True, False])
def test_either_way_of_replacing_in_2_0(start_cdmi, put_only_creates):
    server = start_cdmi("2.0", put_only_creates=put_only_creates)
    assert round_trip(created(server))
    writes = [seen.method for seen in server.requests if seen.method != "GET"]
    assert writes == ["PUT", "PATCH" if put_only_creates else "PUT"]


def test_a_wrong_path_is_not_an_empty_place(start_cdmi):
    store = open_store(f"cdmi+{start_cdmi().origin}/elsewhere/box")
    for call in (store.describe, store.create, lambda: list(store.list()), lambda: store.open("a")):
        with pytest.raises(Unreachable, match="no CDMI server answers"):
            call()


def test_a_closed_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(Unreachable, match="refused"):
            open_store(f"cdmi+http://127.0.0.1:{unused.getsockname()[1]}/box").describe()


@pytest.mark.parametrize("auth", [None, "basic", "digest", "token", "bearer"])
def test_each_way_of_signing_in(start_cdmi, auth):
    assert round_trip(created(start_cdmi(auth=auth)))


@pytest.mark.parametrize("auth", ["basic", "digest", "token"])
def test_wrong_or_missing_credentials(start_cdmi, monkeypatch, auth):
    server = start_cdmi(auth=auth)
    name = "CDMI_TOKEN" if auth == "token" else "CDMI_PASSWORD"
    monkeypatch.setenv(name, SECRET)
    with pytest.raises(SirfError, match=f"401.*check.*{name}") as error:
        open_store(server.location()).describe()
    assert SECRET not in str(error.value)
    assert len(server.requests) <= 3, "repeated tries could lock the account"
    for name in server.environment:
        monkeypatch.delenv(name)
    with pytest.raises(SirfError, match="set CDMI_USER"):
        open_store(server.location()).describe()


@pytest.mark.parametrize("auth", ["basic", "digest"])
def test_a_password_need_not_be_ascii(start_cdmi, monkeypatch, auth):
    server = start_cdmi(auth=auth)
    server.gate.password = "пароль:é"
    monkeypatch.setenv("CDMI_PASSWORD", server.gate.password)
    assert created(server).describe().kind == "cdmi"


@pytest.mark.parametrize("strangers_may_read", [False, True])
def test_a_digest_server_never_sees_the_password(start_cdmi, strangers_may_read):
    server = start_cdmi(auth="digest")
    server.gate.strangers_may_read = strangers_may_read
    open_store(server.location()).create()
    sent = [seen.headers.get("Authorization", "") for seen in server.requests]
    assert [b64decode(each[6:]) for each in sent if each.startswith("Basic ")] == [b":"]


def test_a_nonce_that_expires_under_a_stream_asks_for_a_fresh_one(start_cdmi):
    server = start_cdmi(auth="digest")
    store = created(server)
    server.inject(server.gate.renew_nonce, "PUT", times=2)
    with pytest.raises(Unreachable, match="sent again"):
        store.put("a", BytesIO(DATA), size=len(DATA))
    store.put("a", DATA)
    assert read(store, "a") == DATA


@pytest.mark.parametrize("challenge", ["Digest x=1", 'Digest realm="r", nonce="n", algorithm=X'])
def test_a_digest_challenge_that_cannot_be_answered(cdmi, cdmi_location, challenge):
    cdmi.inject(Reply(401, {"WWW-Authenticate": challenge}))
    with pytest.raises(Refused, match="Digest"):
        open_store(cdmi_location).describe()


@pytest.mark.parametrize(
    "variables",
    [
        {"CDMI_TOKEN": f"{SECRET}\nmore"},
        {"CDMI_TOKEN": SECRET, "CDMI_USER": "me"},
        {"CDMI_TOKEN": SECRET, "CDMI_TOKEN_HEADER": f"X: {SECRET}"},
        {"CDMI_PASSWORD": SECRET},
        {"CDMI_AUTH": SECRET},
        {"CDMI_CA_BUNDLE": "/absent.pem"},
        {"CDMI_CA_BUNDLE": __file__},
        {"CDMI_CLIENT_CERT": __file__},
        {"CDMI_CLIENT_KEY": __file__},
    ],
)
def test_bad_settings_are_named(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(Refused, match=name) as refusal:
        open_store("cdmi+https://127.0.0.1/box")
    assert SECRET not in str(refusal.value)


def test_tls(start_cdmi, monkeypatch):
    server = start_cdmi("2.0", secure=True)
    assert round_trip(created(server))
    monkeypatch.delenv("CDMI_CA_BUNDLE")
    server.requests.clear()
    with pytest.raises(Unreachable, match=r"not trusted.*CDMI_CA_BUNDLE"):
        open_store(server.location()).describe()
    assert not server.requests


def test_https_to_a_plain_port(start_cdmi, monkeypatch):
    monkeypatch.setenv("SIRF_TIMEOUT", "1")
    with pytest.raises(Unreachable, match=r"TLS|silent"):
        open_store(start_cdmi().location().replace("http:", "https:")).describe()


def test_client_certificate(start_cdmi, monkeypatch):
    server = start_cdmi(client_certificate=True, auth=None)
    assert round_trip(created(server))
    monkeypatch.delenv("CDMI_CLIENT_CERT")
    monkeypatch.delenv("CDMI_CLIENT_KEY")
    with pytest.raises(Unreachable):
        open_store(server.location()).describe()


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_writes_follow_no_redirect(start_cdmi, status):
    server = start_cdmi()
    store = created(server)
    store.put("a", b"old")
    for method in ("PUT", "DELETE"):
        server.inject(Reply(status, {"Location": f"/cdmi/moved?sig={SECRET}"}), method)
    for write in (lambda: store.put("a", b"new"), lambda: store.delete("a")):
        with pytest.raises(Unreachable, match="redirect to /cdmi/moved that is not followed"):
            write()
    assert not any("moved" in seen.target for seen in server.requests)
    assert read(store, "a") == b"old"


@pytest.mark.parametrize("auth", ["basic", "digest", "token"])
def test_a_reference_to_another_origin_is_read_without_credentials(start_cdmi, auth):
    other = start_cdmi(auth=None)
    abroad = created(other)
    abroad.put("far", b"far away")
    other.requests.clear()
    server = start_cdmi(auth=auth)
    store = created(server)
    store.put("near", b"near by")
    for name, place in {"far": abroad, "near": store, "gone": abroad}.items():
        target = f"{place.location.removeprefix('cdmi+')}/{name}"
        server.tree.add(server.node(store.location), f"to-{name}", reference=target)
    assert sorted(store.list()) == ["near", "to-far", "to-gone", "to-near"]
    assert read(store, "to-near") == b"near by"
    assert read(store, "to-far", length=3) == b"far"
    with pytest.raises(Unreachable, match="answered 404"):
        read(store, "to-gone", length=3)
    other.gate.scheme = auth
    with pytest.raises(Unreachable, match="credentials are sent to"):
        read(store, "to-far")
    for seen in other.requests:
        assert not {"Authorization", "X-Auth-Token"} & set(seen.headers)


def test_the_client_certificate_stays_at_its_origin(start_cdmi):
    server = start_cdmi(client_certificate=True, auth=None)
    store = created(server)
    store.put("a", b"1")
    other = start_cdmi(secure=True, auth=None)
    other.context = server.context
    server.inject(Reply(302, {"Location": f"{other.origin}/cdmi/a"}), "GET")
    with pytest.raises(Unreachable):
        read(store, "a")
    assert not other.requests


def test_reads_are_not_led_out_of_tls_or_in_circles(start_cdmi):
    plain, server = start_cdmi(), start_cdmi(secure=True)
    store = created(server)
    server.inject(Reply(302, {"Location": f"{plain.origin}/cdmi/a"}), "GET", r"/a\b")
    server.inject(Reply(302, {"Location": "b"}), "GET", r"/b\b")
    with pytest.raises(Unreachable, match="not followed"):
        read(store, "a")
    with pytest.raises(Unreachable, match="circle"):
        read(store, "b")
    assert not plain.requests


def test_netrc_is_not_read(start_cdmi, monkeypatch, tmp_path):
    server = start_cdmi(auth=None)
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login me password {PASSWORD}\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with pytest.raises(NotFound):
        open_store(server.location()).describe()
    assert not any("Authorization" in seen.headers for seen in server.requests)
