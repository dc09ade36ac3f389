"""Making a client, with boto3's usual settings or with a location's own account."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import boto3
import botocore.loaders
import botocore.session
from botocore import exceptions
from botocore.config import Config
from botocore.configprovider import ConfiguredEndpointProvider

from sirf_core._version import __version__
from sirf_core.errors import Refused
from sirf_core.store.retry import timeout

OWN_VARIABLES = (
    "AWS_(PROFILE|ACCESS_KEY_ID|SECRET_ACCESS_KEY|SESSION_TOKEN|ENDPOINT_URL|(DEFAULT_)?REGION"
    "|CA_BUNDLE)"
)
_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
# Shared, because reading S3's description anew would cost each store a quarter of a second.
_MODELS = botocore.loaders.create_loader()


def connect(connections: int, own: Mapping[str, str] | None) -> Any:
    env = own or os.environ
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN"):
        # The HTTP library would quote such a value in its error.
        if not (env.get(name, "").isprintable() and env.get(name, "").isascii()):
            raise Refused(f"{name} holds a line break or another stray character")
    config = Config(
        connect_timeout=timeout() or None,
        read_timeout=timeout() or None,
        retries={"total_max_attempts": 1},
        max_pool_connections=connections,
        user_agent_extra=f"sirf/{__version__}",
        # Many services reject boto3's default checksums. Content-MD5 works everywhere.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    try:
        session = botocore.session.get_session()
        session.register_component("data_loader", _MODELS)
        settings = {"region_name": os.environ.get("AWS_REGION") or None}
        settings |= _own_settings(session, own) if own else {}
        maker: Any = boto3.Session(botocore_session=session)
        client = maker.client("s3", config=config, **settings)
        endpoint = urlsplit(client.meta.endpoint_url)
        usable = endpoint.scheme in ("http", "https") and endpoint.port != 0
    except exceptions.BotoCoreError:
        raise
    except ValueError:
        usable = False
    if not usable or "@" in endpoint.netloc:
        raise Refused(
            "AWS_ENDPOINT_URL must be an http:// or https:// address with no password in it"
        )
    return client


def _own_settings(session: Any, own: Mapping[str, str]) -> dict[str, str]:
    """Return what overrules the environment: the location's variables, and then its profile.

    The keys are never the environment's. The server and the region are, if nothing else names
    them, so that leaving them out does not send another service's keys to Amazon.
    """
    profile, region, endpoint = own.get("AWS_PROFILE"), None, None
    if profile:
        session.set_config_variable("profile", profile)  # so that it takes no keys from variables
        scoped = session.get_scoped_config()
        region = scoped.get("region")
        provider: Any = ConfiguredEndpointProvider
        endpoint = provider(session.full_config, scoped, "s3", environ={}).provide()
    if sum(name in own for name in _KEYS) not in ((0, 2) if profile else (2,)):
        raise Refused(f"a location with variables needs a profile, or {' and '.join(_KEYS)}")
    settings = {
        "region_name": own.get("AWS_REGION") or own.get("AWS_DEFAULT_REGION") or region,
        "endpoint_url": own.get("AWS_ENDPOINT_URL") or endpoint,
        "verify": own.get("AWS_CA_BUNDLE"),
        **{name.lower(): own.get(name) for name in (*_KEYS, "AWS_SESSION_TOKEN")},
    }
    return {name: value for name, value in settings.items() if value}
