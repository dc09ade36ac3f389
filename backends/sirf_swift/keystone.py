"""Getting a token from Keystone v3, by ``OS_…`` variables or by a cloud in ``clouds.yaml``."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import closing
from itertools import islice
from typing import Any

from keystoneauth1 import exceptions, session
from keystoneauth1.identity import v3
from msgspec import Struct

from sirf_core.errors import Refused, SirfError, Transient, Unreachable, missing_extra
from sirf_core.store.retry import timeout
from sirf_swift.transport import check_url, failure, is_passing


class TurnedAway(Unreachable):
    """The same login would fail again."""


class _Settings(Struct, kw_only=True):
    identity: Any
    url: str
    who: str
    """Says who is logging in, and holds no secret."""
    check: str
    """Where to look if that is turned away."""
    storage_url: str | None
    service_type: str
    interface: str
    region: str | None
    warning: str = ""


def log_in(env: Mapping[str, str], tls: dict[str, Any]) -> tuple[str, str]:
    """Return the account's storage address and a token. A cloud adds its settings to ``tls``."""
    given = _from_variables(env) if "OS_AUTH_URL" in env else _from_clouds_yaml(env, tls)
    link = session.Session(
        given.identity,
        verify=not tls.get("insecure") and (tls["cacert"] or True),
        cert=(tls["cert"], tls["cert_key"]) if tls["cert_key"] else tls["cert"],
        timeout=timeout(),
        redirect=False,
    )
    url, check = given.url, given.check + given.warning
    if isinstance(given.identity, v3.ApplicationCredential):
        check += ", and whether it has expired"
    try:
        with closing(link.session):
            access = given.identity.get_access(link)
        storage = given.storage_url or access.service_catalog.url_for(
            service_type=given.service_type,
            interface=given.interface.removesuffix("URL"),
            region_name=given.region or None,
        )
    except (exceptions.Unauthorized, exceptions.Forbidden):
        raise TurnedAway(f"{url} rejected the login of {given.who}; check {check}") from None
    except exceptions.CatalogException:
        offered = access.service_catalog.get_endpoints_data(service_type=given.service_type)
        regions = sorted({str(e.region_name) for found in offered.values() for e in found})
        where = (
            f" in the region {given.region}, only in {', '.join(regions)}"
            if given.region and regions
            else ""
        )
        raise TurnedAway(
            f"{url} lists no object store for {given.who}{where}; check the project and the "
            "region, or set OS_STORAGE_URL"
        ) from None
    except exceptions.ConnectionError as error:
        raise failure(error, f"logging in at {url}") from None
    except exceptions.HttpError as error:
        kind = Transient if is_passing(error.http_status) else Unreachable
        if error.http_status == 404:  # which is also its answer to a token that it does not know
            by_token = isinstance(given.identity, v3.Token)
            check = check if by_token else f"the address of Keystone v3{given.warning}"
        if error.http_status == 400:
            check += f", which gives {given.who}"
        raise kind(f"{url} answered {error.http_status}; check {check}") from None
    except (exceptions.ClientException, LookupError, TypeError, ValueError):
        raise Transient(f"{url} gave no token; check that address, and {check}") from None
    return storage, access.auth_token


def _as_v3(url: str, source: str) -> tuple[str, str]:
    """Return the address of version 3, and what to add to an error if another was given."""
    url = check_url(url, source)
    warning = f". {source} names Keystone v2.0, which is not supported, so v3 was tried"
    root = url.removesuffix("/v3").removesuffix("/v2.0")
    return f"{root}/v3", warning if url.endswith("/v2.0") else ""


def _from_variables(env: Mapping[str, str]) -> _Settings:
    url, warning = _as_v3(env["OS_AUTH_URL"], "OS_AUTH_URL")

    def given(*names: str) -> dict[str, str | None]:
        return {name: env.get(f"OS_{name.upper()}") for name in names}

    user = given("username", "user_id", "user_domain_id", "user_domain_name")
    project = given("project_id", "project_name", "project_domain_id", "project_domain_name")
    project["project_id"] = project["project_id"] or env.get("OS_TENANT_ID")
    project["project_name"] = project["project_name"] or env.get("OS_TENANT_NAME")
    user |= _missing_domains(user)
    project |= _missing_domains(project)
    if "OS_APPLICATION_CREDENTIAL_SECRET" in env:
        auth = given(*(f"application_credential_{x}" for x in ("id", "name", "secret"))) | user
        kind, check = v3.ApplicationCredential, "OS_APPLICATION_CREDENTIAL_ID and its secret"
    elif "OS_PASSWORD" in env and (user["username"] or user["user_id"]):
        auth, kind = given("password") | user | project, v3.Password
        check = "OS_USERNAME, OS_PASSWORD, OS_PROJECT_NAME and both OS_…_DOMAIN_NAME"
    elif "OS_TOKEN" in env:
        auth, kind = given("token") | project, v3.Token
        check = "OS_TOKEN, which may have expired, and OS_PROJECT_NAME"
    else:
        raise Refused(
            "Keystone needs OS_USERNAME and OS_PASSWORD, or OS_TOKEN, "
            "or OS_APPLICATION_CREDENTIAL_ID and OS_APPLICATION_CREDENTIAL_SECRET"
            + ("; OS_CLOUD is ignored while OS_AUTH_URL is set" if "OS_CLOUD" in env else "")
        )
    return _Settings(
        identity=kind(url, **auth),
        url=url,
        who=_who(auth),
        check=check,
        storage_url=env.get("OS_STORAGE_URL"),
        service_type=env.get("OS_SERVICE_TYPE", "object-store"),
        interface=env.get("OS_INTERFACE") or env.get("OS_ENDPOINT_TYPE", "public"),
        region=env.get("OS_REGION_NAME"),
        warning=warning,
    )


def _from_clouds_yaml(env: Mapping[str, str], tls: dict[str, Any]) -> _Settings:
    name = env["OS_CLOUD"]
    cloud = _cloud(name, env)
    where = f"the cloud {name} in clouds.yaml"
    auth, identity = cloud.get_auth_args(), cloud.get_auth()
    if not auth.get("auth_url") or not hasattr(identity, "get_access"):
        raise Refused(f"{where} has no auth_url, or does not log in through Keystone")
    url, warning = _as_v3(auth["auth_url"], f"the auth_url of {name}")
    identity.auth_url = url
    verify, certificate = cloud.get_requests_verify_args()
    pair = certificate if isinstance(certificate, tuple) else (certificate, None)
    files = {"cacert": verify if isinstance(verify, str) else None, "cert": pair[0]}
    for option, path in {**files, "cert_key": pair[1]}.items():
        if path and not os.access(path, os.R_OK):
            raise Refused(f"{where} names {path}, which cannot be read")
        tls[option] = tls[option] or path
    tls["insecure"] = verify is False
    interface = cloud.get_interface("object-store") or "public"
    return _Settings(
        identity=identity,
        url=url,
        who=_who(auth),
        check=where,
        storage_url=env.get("OS_STORAGE_URL") or cloud.get_endpoint("object-store"),
        service_type=cloud.get_service_type("object-store"),
        interface=interface if isinstance(interface, str) else interface[0],
        region=cloud.get_region_name("object-store"),
        warning=warning,
    )


def _cloud(name: str, env: Mapping[str, str]) -> Any:
    try:
        from openstack.config import OpenStackConfig, loader
        from openstack.exceptions import SDKException
        from yaml import YAMLError, safe_load
    except ImportError as error:
        raise missing_extra("reading clouds.yaml", "keystone") from error
    files = {
        option: [env[variable]]
        for option, variable in (
            ("config_files", "OS_CLIENT_CONFIG_FILE"),
            ("secure_files", "OS_CLIENT_SECURE_FILE"),
        )
        if variable in env
    }
    for path in (paths[0] for paths in files.values() if not os.path.exists(paths[0])):
        raise Refused(f"{path}, which should describe the cloud {name}, does not exist")
    try:
        usual = {"config_files": loader.CONFIG_FILES, "secure_files": loader.SECURE_FILES}
        for paths in (usual | files).values():
            for path in islice((p for p in paths if os.access(p, os.R_OK)), 1):
                with open(path, "rb") as file:  # the library passes over a bad file in silence
                    safe_load(file)
        config = OpenStackConfig(load_envvars=False, **files)
        if name not in config.get_cloud_names():
            looked_at = config.config_filename or "any clouds.yaml"
            raise Refused(f"OS_CLOUD names the cloud {name}, which is not in {looked_at}")
        clouds = config.cloud_config["clouds"]
        clouds[name] = _without_blanks(clouds[name])
        more = _beyond(clouds[name], name, env)
        merged = config.get_one(name, validate=False, **more).config
        domains = _missing_domains(merged | merged["auth"], merged.get("default_domain"))
        return config.get_one(name, **more | {"auth": more.get("auth", {}) | domains})
    except YAMLError as error:  # whose text quotes the file, and so maybe a password
        mark = getattr(error, "problem_mark", None)
        place = f"{mark.name}, line {mark.line + 1}," if mark else "clouds.yaml"
        raise Refused(f"{place} is not valid YAML") from None
    except (SDKException, exceptions.ClientException, OSError) as error:
        raise Refused(f"the cloud {name} in clouds.yaml: {error}".splitlines()[0]) from None
    except SirfError:
        raise
    except Exception:  # the library raises bare ones too
        raise Refused(f"clouds.yaml does not describe the cloud {name} in the usual form") from None


def _without_blanks(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The library would take a key with no value for the text "None"."""
    return {
        key: _without_blanks(value) if isinstance(value, dict) else value
        for key, value in settings.items()
        if value not in (None, "")
    }


def _beyond(cloud: Mapping[str, Any], name: str, env: Mapping[str, str]) -> dict[str, Any]:
    """Return what the files leave to the environment, or leave unsaid."""
    auth, more = cloud.get("auth") or {}, dict[str, Any]()
    if "OS_REGION_NAME" in env:
        more["region_name"] = env["OS_REGION_NAME"]
    if "application_credential_secret" in auth:
        return {"auth_type": "v3applicationcredential"} | more
    if not str(cloud.get("auth_type", "password")).endswith("password") or "token" in auth:
        return more
    if not (env.get("OS_PASSWORD") or auth.get("password") or cloud.get("password")):
        raise Refused(
            f"the cloud {name} has no password; set OS_PASSWORD, or put it in secure.yaml"
        )
    return more | ({"auth": {"password": env["OS_PASSWORD"]}} if "OS_PASSWORD" in env else {})


def _missing_domains(auth: Mapping[str, Any], default: str | None = None) -> dict[str, str]:
    """Return a domain for a user or a project that is named without one."""
    kind = "name" if auth.get("default_domain_name") else "id"
    default = auth.get(f"default_domain_{kind}") or default or "default"
    return {
        f"{of}_domain_{kind}": default
        for of, name in (("user", "username"), ("project", "project_name"))
        if auth.get(name) and not (auth.get(f"{of}_domain_id") or auth.get(f"{of}_domain_name"))
    }


def _who(auth: Mapping[str, Any]) -> str:
    """Keystone gives one answer for a wrong password, domain or project, so name them all."""

    def named(of: str, name: str) -> str:
        domain = auth.get(f"{of}_domain_name") or auth.get(f"{of}_domain_id")
        if domain not in (None, "default", auth.get(f"{of}_domain_name")):
            domain = f"id {domain}"
        return f"{auth[name]} (domain {domain or 'not given'})" if auth.get(name) else ""

    if auth.get("application_credential_secret"):
        return "the application credential"
    user = named("user", "username") or auth.get("user_id")
    user = user or ("the token" if auth.get("token") else "no user")
    project = named("project", "project_name") or auth.get("project_id")
    return f"{user} for the project {project}" if project else str(user)
