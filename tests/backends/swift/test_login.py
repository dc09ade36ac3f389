import pytest
import trustme

from sirf_core.errors import Refused, Unreachable
from sirf_core.store import open_store
from sirf_core.store.contract import read
from tests.servers import fault_proxy as faults


def round_trip(location):
    with open_store(location) as store:
        store.create()
        store.put("a", b"value")
        return read(store, "a")


@pytest.fixture
def no_tempauth(swift, swift_location, monkeypatch):
    for name in swift.env:
        monkeypatch.delenv(name)


def test_no_credentials(swift_location, no_tempauth):
    with pytest.raises(Refused, match="set ST_AUTH, ST_USER, ST_KEY"):
        round_trip(swift_location)


def test_a_wrong_password_is_tried_once(swift_location, proxy, monkeypatch):
    monkeypatch.setenv("ST_KEY", "hunter2")
    with open_store(swift_location) as store:
        for _ in range(3):
            with pytest.raises(Unreachable, match="check ST_USER and ST_KEY"):
                store.stat("a")
    assert proxy.count("/auth/") == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ST_KEY", "hunter2\n"),
        ("ST_KEY", " hunter2"),
        ("ST_AUTH", "http://user:hunter2@127.0.0.1/auth"),
        ("ST_AUTH", "hunter2"),
        ("ST_AUTH", "http://127.0.0.1:hunter2/"),
        ("OS_STORAGE_URL", "ftp://hunter2"),
        ("OS_CACERT", "/absent/bundle.pem"),
    ],
)
def test_bad_settings_are_named_but_not_echoed(swift_location, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(Refused, match=name) as raised:
        round_trip(swift_location)
    assert "hunter2" not in str(raised.value)


def test_a_login_page_is_not_a_login(swift_location, proxy, monkeypatch):
    monkeypatch.setenv("SIRF_RETRIES", "0")
    proxy.inject(faults.web_page(), "/auth/")
    with pytest.raises(Unreachable, match="gave no token; check ST_AUTH"):
        round_trip(swift_location)


def test_a_ready_token(swift, swift_location, no_tempauth, set_env):
    url, token = swift.login()
    set_env({"OS_STORAGE_URL": url, "OS_AUTH_TOKEN": token})
    assert round_trip(swift_location) == b"value"
    set_env({"OS_AUTH_TOKEN": "", "OS_TOKEN": token})
    assert round_trip(swift_location) == b"value"
    set_env({"OS_AUTH_TOKEN": "AUTH_tkexpired"})
    with pytest.raises(Unreachable, match="OS_AUTH_TOKEN; get a new one"):
        round_trip(swift_location)
    set_env(swift.env)
    assert round_trip(swift_location) == b"value"


def test_a_ca_bundle(swift, swift_location, set_env, tmp_path):
    authority = trustme.CA()
    with faults.FaultProxy(swift.url, authority) as proxy:
        set_env(
            {"ST_AUTH": f"{proxy.url}/auth/v1.0", "OS_STORAGE_URL": f"{proxy.url}/v1/AUTH_test"}
        )
        with pytest.raises(Unreachable, match=r"not trusted.*OS_CACERT"):
            round_trip(swift_location)
        (tmp_path / "ca.pem").write_text("not a certificate")
        set_env({"OS_CACERT": str(tmp_path / "ca.pem")})
        with pytest.raises(Refused, match="OS_CACERT"):
            round_trip(swift_location)
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        assert round_trip(swift_location) == b"value"
        assert proxy.count("PUT", "/a") == 1
        set_env({"OS_CERT": str(tmp_path / "ca.pem")})
        with pytest.raises(Refused, match="client certificate or its key"):
            round_trip(swift_location)
