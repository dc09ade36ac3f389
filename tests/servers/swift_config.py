"""The configuration files of the test cluster."""

import base64
import configparser
import os
import pwd

from tests.servers import keystone_server

KEY = "testing"
ACCOUNTS = ["test", *(f"spare{number}" for number in range(64))]
HASH_SUFFIX = "test"


def object_servers(replicas):
    return ["object", *(f"object{number}" for number in range(1, replicas))]


def write_config(
    root,
    ports,
    *,
    storlets,
    token_life,
    constraints,
    writes_per_second,
    replicas,
    encryption,
    access_log,
):
    def write(name, sections):
        parser = configparser.ConfigParser(interpolation=None)
        parser.read_dict(sections)
        with open(root / "etc" / f"{name}.conf", "w") as file:
            parser.write(file)

    def server(name, kind, filters, **settings):
        defaults = {
            "bind_ip": "127.0.0.1",
            "bind_port": ports.get(name) or ports[kind],
            "workers": 0,
            "user": pwd.getpwuid(os.getuid()).pw_name,
            "swift_dir": root / "etc",
            "devices": root / f"node{name.removeprefix(kind) if kind == 'object' else ''}",
            "mount_check": False,
            "disable_fallocate": True,
            "log_address": root / "log.sock",
            "log_requests": False,  # of the storage servers, which repeat the proxy's
        }
        sections = {
            "DEFAULT": defaults,
            "pipeline:main": {"pipeline": " ".join([*filters, f"{kind}-server"])},
            f"app:{kind}-server": {"use": f"egg:swift#{kind}", **settings},
        }
        for part, options in filters.items():
            factory = {} if "paste.filter_factory" in options else {"use": f"egg:swift#{part}"}
            sections[f"filter:{part}"] = factory | options
        write(name, sections)

    def engine(where):
        handler = {
            "use": "egg:storlets#storlet_handler",
            "execution_server": where,
            "storlet_gateway_module": "swift_node.Gateway",
            "storlet_gateway_conf": root / "etc/gateway.conf",
            "internal_client_conf_path": root / "etc/internal.conf",
        }
        return {"storlet_handler": handler} if storlets else {}

    tempauth = {
        "token_life": token_life,
        "active_fernet_key_id": "a",
        "fernet_key_a": base64.urlsafe_b64encode(os.urandom(32)).decode(),
        "user_test_reader": f"{KEY} readers",
        **{f"user_{account}_tester": f"{KEY} .admin" for account in ACCOUNTS},
    }
    ratelimit = {
        "container_ratelimit_0": writes_per_second,
        "max_sleep_time_seconds": 0.2,
        "rate_buffer_seconds": 1,
    }
    pipeline = {
        "catch_errors": {},
        "gatekeeper": {},
        "healthcheck": {},
        "proxy_logging": {"access_log_level": "INFO" if access_log else "WARNING"},
        "cache": {"use": "call:swift_node:cache_filter"},
        "listing_formats": {},
        "bulk": {},
        "s3api": {},
        **(keystone_server.filters(ports["keystone"]) if "keystone" in ports else {}),
        "tempauth": tempauth,
        **({"ratelimit": ratelimit} if writes_per_second else {}),
        **engine("proxy"),
        "copy": {},
        "container_quotas": {},
        "slo": {},
        "dlo": {},
        "versioned_writes": {"allow_versioned_writes": True, "allow_object_versioning": True},
        "symlink": {},
    }
    if encryption:
        secret = base64.b64encode(b"a root secret for the tests alone").decode()
        pipeline |= {"keymaster": {"encryption_root_secret": secret}, "encryption": {}}
    cluster = {
        "swift-hash": {"swift_hash_path_suffix": HASH_SUFFIX},
        "storage-policy:0": {"name": "default", "default": "yes"},
        "swift-constraints": constraints,
    }
    sandbox = {"host_root": root / "st", "pipes_dir": root / "p", "sandbox_ping_interval": 0.1}
    write("swift", cluster)
    write("gateway", {"DEFAULT": {**sandbox, "sandbox_wait_timeout": 30}})
    server("account", "account", {"healthcheck": {}})
    server("container", "container", {"healthcheck": {}})
    for name in object_servers(replicas):
        server(name, "object", {"healthcheck": {}, **engine("object")})
    server("internal", "proxy", {"catch_errors": {}}, account_autocreate=True)
    # Otherwise a few errors make the proxy shun the only disk for a minute.
    server("proxy", "proxy", pipeline, account_autocreate=True, error_suppression_interval=0)
