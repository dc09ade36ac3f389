"""Logging in by a ready token, tempauth or Keystone v3, with the ``swift`` command's variables."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from msgspec import Struct

from sirf_core.errors import Refused, SirfError, Transient, Unreachable, missing_extra
from sirf_core.store.retry import timeout
from sirf_swift.transport import Transport, check_url, failure

_TEMPAUTH = ("ST_AUTH", "ST_USER", "ST_KEY")


class Ticket(Struct, frozen=True):
    url: str
    token: str

    def __repr__(self) -> str:
        return f"Ticket({self.url})"


class Login:
    """Keeps one token for all threads."""

    def __init__(self, env: Mapping[str, str], transport: Transport) -> None:
        self._env = {name: value for name, value in env.items() if value}
        self._transport = transport
        self._lock = threading.Lock()
        self._ticket: Ticket | None = None
        self._ready_token = self._env.get("OS_AUTH_TOKEN")
        self._rejection: str | None = None

    def ticket(self, stale: Ticket | None = None) -> Ticket:
        """Return the current token, logging in if there is none or it is ``stale``."""
        with self._lock:
            if self._ticket is None or self._ticket is stale:
                if self._rejection:
                    # Trying a wrong password once for every object would lock the account.
                    raise Unreachable(self._rejection)
                self._ticket = self._log_in()
            return self._ticket

    def _log_in(self) -> Ticket:
        env = self._env
        for name in ("ST_USER", "ST_KEY", "OS_AUTH_TOKEN"):
            if not env.get(name, "").isprintable() or env.get(name, "").startswith(" "):
                raise Refused(f"{name} holds a line break or another stray character")
        url = env.get("OS_STORAGE_URL") and check_url(env["OS_STORAGE_URL"], "OS_STORAGE_URL")
        if url and self._ready_token:
            token, self._ready_token = self._ready_token, None
            return Ticket(url, token)
        if all(name in env for name in _TEMPAUTH):
            found = self._tempauth()
        elif "OS_AUTH_URL" in env:
            found = self._keystone()
        elif self._ticket:
            raise self._rejected("Swift rejected the token in OS_AUTH_TOKEN; get a new one")
        else:
            lacking = [name for name in _TEMPAUTH if name not in env]
            raise Refused(
                f"Swift needs credentials: set {', '.join(lacking)}; or OS_AUTH_URL and the other "
                "Keystone variables; or OS_STORAGE_URL and OS_AUTH_TOKEN"
            )
        return Ticket(url or check_url(found.url, "the account's storage address"), found.token)

    def _tempauth(self) -> Ticket:
        url, user = check_url(self._env["ST_AUTH"], "ST_AUTH"), self._env["ST_USER"]
        headers = {"x-auth-user": user, "x-auth-key": self._env["ST_KEY"]}
        with closing(self._transport.send("GET", url, "logging in to Swift", headers)) as reply:
            token = reply.headers.get("x-auth-token") or reply.headers.get("x-storage-token")
        if reply.status in (401, 403):
            raise self._rejected(f"{url} rejected the login of {user}; check ST_USER and ST_KEY")
        if reply.status < 300 and token and "x-storage-url" in reply.headers:
            return Ticket(reply.headers["x-storage-url"], token)
        kind = Transient if reply.status < 300 or is_passing(reply.status) else Unreachable
        raise kind(f"{url} answered {reply.reason} and gave no token; check ST_AUTH")

    def _keystone(self) -> Ticket:
        try:
            from keystoneauth1 import exceptions, session
        except ImportError as error:
            raise missing_extra("logging in through Keystone", "keystone") from error

        env, tls = self._env, self._transport.tls
        url = check_url(env["OS_AUTH_URL"], "OS_AUTH_URL").removesuffix("/v3") + "/v3"
        identity, variables = self._identity(url)
        link = session.Session(
            identity,
            verify=tls["cacert"] or True,
            cert=(tls["cert"], tls["cert_key"]) if tls["cert_key"] else tls["cert"],
            timeout=timeout(),
            redirect=False,
        )
        interface = env.get("OS_INTERFACE") or env.get("OS_ENDPOINT_TYPE", "public")
        try:
            with closing(link.session):
                access = identity.get_access(link)
            storage = env.get("OS_STORAGE_URL") or access.service_catalog.url_for(
                service_type=env.get("OS_SERVICE_TYPE", "object-store"),
                interface=interface.removesuffix("URL"),
                region_name=env.get("OS_REGION_NAME"),
            )
        except (exceptions.Unauthorized, exceptions.Forbidden):
            raise self._rejected(f"{url} rejected the login; check {variables}") from None
        except exceptions.CatalogException:
            raise self._rejected(
                f"{url} lists no object store for this project; "
                "check OS_PROJECT_NAME and OS_REGION_NAME, or set OS_STORAGE_URL"
            ) from None
        except exceptions.ConnectionError as error:
            raise failure(error, f"logging in at {url}") from None
        except exceptions.HttpError as error:
            kind = Transient if is_passing(error.http_status) else Unreachable
            raise kind(f"{url} answered {error.http_status}; check {variables}") from None
        except (exceptions.ClientException, LookupError, TypeError, ValueError):
            raise Transient(f"{url} gave no token; check OS_AUTH_URL and {variables}") from None
        return Ticket(storage, access.auth_token)

    def _identity(self, url: str) -> tuple[Any, str]:
        """Return a Keystone plug-in, and the variables to check if it is turned away."""
        from keystoneauth1.identity import v3

        def given(*names: str) -> dict[str, str | None]:
            return {name: self._env.get(f"OS_{name.upper()}") for name in names}

        def with_domain(found: dict[str, str | None], of: str, name: str) -> dict[str, str | None]:
            domain = given(f"{of}_domain_id", f"{of}_domain_name")
            if found[name] and not any(domain.values()):
                domain[f"{of}_domain_id"] = "default"
            return {**found, **domain}

        user = with_domain(given("username", "user_id"), "user", "username")
        if "OS_APPLICATION_CREDENTIAL_SECRET" in self._env:
            credential = given(*(f"application_credential_{x}" for x in ("id", "name", "secret")))
            identity = v3.ApplicationCredential(url, **credential, **user)
            return identity, "OS_APPLICATION_CREDENTIAL_ID and its secret"
        if "OS_PASSWORD" not in self._env or not (user["username"] or user["user_id"]):
            raise Refused(
                "Keystone needs OS_USERNAME and OS_PASSWORD, "
                "or OS_APPLICATION_CREDENTIAL_ID and OS_APPLICATION_CREDENTIAL_SECRET"
            )
        project = given("project_id", "project_name")
        project["project_id"] = project["project_id"] or self._env.get("OS_TENANT_ID")
        project["project_name"] = project["project_name"] or self._env.get("OS_TENANT_NAME")
        project = with_domain(project, "project", "project_name")
        identity = v3.Password(url, **given("password"), **user, **project)
        return identity, "OS_USERNAME, OS_PASSWORD and OS_PROJECT_NAME"

    def _rejected(self, message: str) -> SirfError:
        self._rejection = message
        return Unreachable(message)


def is_passing(status: int) -> bool:
    """Tell whether a request may fare better next time. 498 is Swift's "slow down"."""
    return status in (408, 422, 429, 498, 499) or (status >= 500 and status not in (501, 507))
