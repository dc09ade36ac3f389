"""Logins through a real Keystone."""

import json
import sys
import uuid

import pytest
import requests
import trustme

import sirf_core
from sirf_core.errors import Refused, Unreachable, Unsupported
from tests.backends.swift.test_login import round_trip
from tests.boxes import content
from tests.servers import fault_proxy as faults
from tests.servers.keystone_server import GUEST, PASSWORD, PROJECT, REGION, USER
from tests.support import sirf

pytestmark = pytest.mark.slow


@pytest.fixture
def keystone(swift_with_keystone):
    return swift_with_keystone.keystone


@pytest.fixture
def box():
    return f"swift://box-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def clouds(keystone, tmp_path, set_env):
    """Writes a clouds.yaml, and chooses its one cloud."""

    def write(auth=None, **settings):
        login = {"username": USER, "password": PASSWORD, "project_name": PROJECT}
        login |= {"user_domain_name": "Default", "project_domain_name": "Default"}
        cloud = {"auth": {"auth_url": keystone.url, **(auth or login)}, **settings}
        (tmp_path / "clouds.yaml").write_text(json.dumps({"clouds": {"north": cloud}}))
        set_env({"OS_CLOUD": "north", "OS_CLIENT_CONFIG_FILE": str(tmp_path / "clouds.yaml")})
        return tmp_path / "clouds.yaml"

    return write


@pytest.mark.parametrize("suffix", ["", "/v3/", "/v2.0"])
def test_a_password(keystone, box, set_env, suffix):
    set_env({**keystone.env, "OS_AUTH_URL": keystone.url + suffix, "OS_REGION_NAME": REGION})
    assert round_trip(box) == b"value"


def test_an_application_credential(keystone, box, set_env):
    set_env({"OS_AUTH_URL": keystone.url, **keystone.application_credential("plain")})
    assert round_trip(box) == b"value"


def test_a_token(keystone, box, set_env):
    set_env({"OS_AUTH_URL": keystone.url, "OS_TOKEN": keystone.token(), "OS_PROJECT_NAME": PROJECT})
    assert round_trip(box) == b"value"


def test_a_credential_that_may_touch_one_container_starts_it(keystone, box, source, set_env):
    path = f"/v1/KEY_{keystone.project}/{box.removeprefix('swift://')}"
    rules = [
        {"service": "object-store", "method": method, "path": path + beneath}
        for method in ("GET", "HEAD", "PUT", "POST", "DELETE")
        for beneath in ("", "/**")
    ]
    credential = keystone.application_credential("limited", access_rules=rules)
    set_env({"OS_AUTH_URL": keystone.url, **credential})
    assert "no SIRF container" in sirf("ls", box, code=2).stderr
    sirf("add", box, source)
    assert sirf_core.verify(box).findings == []
    assert "access rules" in sirf("ls", "swift://another", code=3).stderr


def test_a_user_with_only_a_containers_acl_starts_it(keystone, box, source, set_env):
    guest = f"{keystone.project}:{keystone.users[GUEST]}"
    acl = {"X-Auth-Token": keystone.token(), "X-Container-Read": guest, "X-Container-Write": guest}
    url = f"{keystone.storage_url}/{box.removeprefix('swift://')}"
    assert requests.put(url, headers=acl, timeout=60).ok
    set_env({**keystone.env, "OS_USERNAME": GUEST})
    assert "may not set the container's metadata" in sirf("add", box, source).stderr
    assert not sirf("verify", box).stderr
    set_env(keystone.env)
    assert content(box, "docs/a.txt") == b"alpha"


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"OS_PASSWORD": "hunter2"}, "rejected the login of archivist .domain default."),
        ({"OS_USER_DOMAIN_NAME": "Other"}, r"archivist .domain Other.*OS_…_DOMAIN_NAME"),
        ({"OS_PROJECT_DOMAIN_NAME": "Other"}, "the project vault .domain Other."),
        ({"OS_REGION_NAME": "South"}, "in the region South, only in North"),
        ({"OS_USERNAME": "", "OS_CLOUD": "north"}, "OS_CLOUD is ignored"),
        ({"OS_USERNAME": ""}, "Keystone needs OS_USERNAME"),
        ({"OS_PASSWORD": "", "OS_TOKEN": "hunter2"}, "OS_TOKEN"),
        ({"OS_APPLICATION_CREDENTIAL_SECRET": "hunter2"}, "OS_APPLICATION_CREDENTIAL_ID"),
    ],
)
def test_failures_name_what_may_be_wrong(keystone, box, set_env, variables, words):
    set_env(keystone.env | variables)
    with pytest.raises((Unreachable, Refused), match=words) as raised:
        round_trip(box)
    assert "hunter2" not in str(raised.value)


def test_a_provider_with_only_the_old_version(keystone, box, set_env):
    with faults.FaultProxy(keystone.url) as proxy:
        proxy.inject(faults.status(404), "/v3", times=faults.ALWAYS)
        set_env({**keystone.env, "OS_AUTH_URL": f"{proxy.url}/v2.0"})
        with pytest.raises(Unreachable, match=r"v2\.0, which is not supported") as raised:
            round_trip(box)
    assert "PASSWORD" not in str(raised.value)


@pytest.mark.parametrize("fault", [faults.status(503), faults.hang_up, faults.web_page()])
def test_a_login_is_retried(keystone, box, set_env, fault):
    with faults.FaultProxy(keystone.url) as proxy:
        set_env({**keystone.env, "OS_AUTH_URL": proxy.url})
        proxy.inject(fault)
        assert round_trip(box) == b"value"
        assert proxy.spent


def test_without_its_extra(keystone, box, set_env, monkeypatch):
    set_env(keystone.env)
    monkeypatch.setitem(sys.modules, "sirf_swift.keystone", None)
    monkeypatch.delattr("sirf_swift.keystone", raising=False)
    with pytest.raises(Unsupported, match=r"pip install .\.\[keystone\]"):
        round_trip(box)


def test_clouds_yaml_with_a_password(clouds, box, source):
    clouds(region_name=REGION, interface="public", identity_api_version=3)
    assert not sirf("add", box, source).stderr
    assert content(box, "docs/a.txt") == b"alpha"


@pytest.mark.parametrize("said", [{}, {"auth_type": "v3applicationcredential"}])
def test_clouds_yaml_with_an_application_credential(keystone, clouds, box, set_env, said):
    made = keystone.application_credential(f"in a file, {len(said)}")
    set_env({"OS_PASSWORD": "of another cloud"})
    auth = {name.removeprefix("OS_").lower(): value for name, value in made.items()}
    clouds(auth, **said)
    assert round_trip(box) == b"value"


def test_clouds_yaml_with_an_application_credential_by_name(keystone, clouds, box):
    secret = keystone.application_credential("named")["OS_APPLICATION_CREDENTIAL_SECRET"]
    named = {"application_credential_name": "named", "application_credential_secret": secret}
    clouds({"username": USER, **named})
    assert round_trip(box) == b"value"


@pytest.mark.parametrize(
    ("inside", "beside"),
    [
        ({"user_domain_name": "", "project_domain_name": None}, {}),
        ({"domain_name": "Default"}, {}),
        ({"default_domain_name": "Default"}, {}),
        ({}, {"default_domain": "default"}),
        ({}, {"user_domain_name": "Default"}),
    ],
)
def test_clouds_yaml_may_give_its_domains_in_any_way_or_none(clouds, box, inside, beside):
    clouds({"username": USER, "password": PASSWORD, "project_name": PROJECT} | inside, **beside)
    assert round_trip(box) == b"value"


def test_clouds_yaml_may_leave_the_password_to_the_environment(clouds, box, set_env):
    clouds({"username": USER, "project_name": PROJECT, "user_domain_name": "Default"})
    set_env({"OS_PASSWORD": PASSWORD})
    assert round_trip(box) == b"value"


def test_a_secure_yaml_that_is_absent_or_broken_is_named(clouds, box, set_env, tmp_path):
    clouds({"username": USER, "project_name": PROJECT})
    set_env({"OS_CLIENT_SECURE_FILE": str(secure := tmp_path / "secure.yaml")})
    assert "secure.yaml, which should" in sirf("info", box, code=2).stderr
    secure.write_text("clouds:\n  north:\n    auth: {password: 'hunter2}")
    assert "secure.yaml, line 3, is not valid" in sirf("info", box, code=2).stderr
    secure.write_text(json.dumps({"clouds": {"north": {"auth": {"password": PASSWORD}}}}))
    assert round_trip(box) == b"value"


def test_clouds_yaml_names_a_ca_bundle(swift_with_keystone, keystone, clouds, box, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with faults.FaultProxy(swift_with_keystone.url, authority) as proxy:
        storage = {"object_store_endpoint_override": f"{proxy.url}/v1/KEY_{keystone.project}"}
        clouds(**storage)
        with pytest.raises(Unreachable, match="not trusted"):
            round_trip(box)
        clouds(**storage, cacert=str(tmp_path / "ca.pem"))
        assert round_trip(box) == b"value"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("clouds:\n  south: {}", "names the cloud north, which is not in .*clouds.yaml"),
        ("clouds:\n  north:\n    auth: {password: 'hunter2}", "line 3, is not valid YAML"),
        ("clouds:\n  north: hunter2", "the cloud north"),
        ("clouds:\n  north:\n    auth: {password: hunter2}", "the cloud north"),
        ("clouds:\n  north:\n    auth: {username: a}", "has no password; set OS_PASSWORD"),
        ("clouds:\n  north:\n    auth: {username: a, password: }", "has no password"),
        ("clouds:\n  north: {auth_type: none}", "does not log in through Keystone"),
    ],
)
def test_a_bad_clouds_yaml_is_named_but_not_echoed(clouds, box, text, words):
    clouds().write_text(text)
    with pytest.raises(Refused, match=words) as raised:
        round_trip(box)
    assert "hunter2" not in str(raised.value)
