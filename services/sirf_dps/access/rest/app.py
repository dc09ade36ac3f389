"""From a request to its route: the contract, the blocked levels, the method and the parameters."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar
from urllib.parse import parse_qsl, quote, unquote_to_bytes

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from sirf_core.errors import Damaged, SirfError
from sirf_dps.access.rest import jsend
from sirf_dps.access.rest.jsend import Fail
from sirf_dps.access.search.index import IndexLost

log = logging.getLogger("sirf.dps")

E = TypeVar("E", bound=StrEnum)

BASE = "/api/2.0"
_BLOCKED = (
    "",
    "public_key",
    "{contract}",
    "{contract}/preserved",
    "{contract}/disseminated",
    "{contract}/ingest",
    "{contract}/ingest/report",
    "{contract}/statistics",
)
_ON_EVERY_ANSWER = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    # Reports and METS documents hold what users wrote, and a browser must run none of it.
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; sandbox",
}


@dataclass(frozen=True)
class Call:
    """A request under a contract that its user holds, with only parameters that its route has."""

    method: str
    user: str
    origin: str
    names: Mapping[str, str]
    """What stood in the place of each ``{name}`` of the route."""
    parameters: Mapping[str, str]

    @property
    def contract(self) -> str:
        return self.names["contract"]

    def path(self, *levels: str) -> str:
        return "/".join([BASE, *(quote(each, safe=":@") for each in (self.contract, *levels))])

    def url(self, *levels: str) -> str:
        return self.origin + self.path(*levels)

    def choice(self, name: str, kind: type[E], default: E | None = None) -> E:
        try:
            return kind(self.parameters.get(name, default or ""))
        except ValueError:
            raise Fail(400, f"Value can only be {' or '.join(kind)}", about=name) from None

    def require_method(self, *methods: str) -> None:
        if self.method not in methods:
            allowed = {"Allow": ", ".join(methods)}
            raise Fail(405, f"The method must be {' or '.join(methods)}.", headers=allowed)


@dataclass(frozen=True)
class Route:
    template: str
    answer: Callable[[Call], Response]
    """Is called in a thread."""
    parameters: tuple[str, ...] = ()
    method: str | None = "GET"
    """None leaves the method, and the header ``Allow``, to ``answer``."""


class Api:
    """The ASGI application. It expects the user who has logged in as ``scope["user"]``.

    Starlette's router is not used, since it takes the ``%2F`` in an OBJID for a level of the path.
    """

    def __init__(self, routes: Iterable[Route]) -> None:
        self._routes = list(routes)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        response = await run_in_threadpool(self._answer, Request(scope))
        response.headers.update(_ON_EVERY_ANSWER)
        await response(scope, receive, send)

    def _answer(self, request: Request) -> Response:
        try:
            return self._routed(request)
        except Fail as fail:
            return fail.answer()
        except Exception as error:
            return _trouble(error)

    def _routed(self, request: Request) -> Response:
        levels = _levels(request.scope["raw_path"])
        is_for_all = levels[:1] in ([], ["public_key"])
        if not is_for_all and levels[0] not in request.user.contracts:
            challenge = {"WWW-Authenticate": 'Basic realm="sirf", charset="UTF-8"'}
            raise Fail(401, "The user does not hold this contract.", headers=challenge)
        if any(_names(template, levels) is not None for template in _BLOCKED):
            raise Fail(400, "This level of the path takes no requests.")
        for route in self._routes:
            if (names := _names(route.template, levels)) is not None:
                return _called(route, names, request)
        raise Fail(404, "There is no such route.")


def _called(route: Route, names: dict[str, str], request: Request) -> Response:
    origin = str(request.base_url).rstrip("/")
    parameters: dict[str, str] = {}
    call = Call(request.method, request.user.name, origin, names, parameters)
    if route.method:
        call.require_method(route.method)
    for name, value in parse_qsl(
        request.scope["query_string"].decode("latin-1"), keep_blank_values=True, encoding="latin-1"
    ):
        name = _text(name.encode("latin-1"))
        if name not in route.parameters:
            raise Fail(400, "The parameter is not supported.", about=name)
        if name in parameters:
            raise Fail(400, "The parameter is given twice.", about=name)
        parameters[name] = _text(value.encode("latin-1"), about=name)
    response = route.answer(call)
    if route.method:
        response.headers["Allow"] = route.method
    return response


def _levels(raw_path: bytes) -> list[str]:
    if not (raw_path + b"/").startswith(f"{BASE}/".encode()):
        raise Fail(404, f"The interface is under {BASE}/.")
    below = raw_path[len(BASE) :].removesuffix(b"/").split(b"/")[1:]
    return [_text(unquote_to_bytes(level)) for level in below]


def _text(data: bytes, about: str = "message") -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        raise Fail(400, "The address must be URL-encoded UTF-8.", about=about) from None


def _names(template: str, levels: list[str]) -> dict[str, str] | None:
    parts = template.split("/") if template else []
    if len(parts) != len(levels) or (parts[:1] == ["{contract}"] and levels[0] == "public_key"):
        return None
    names = {}
    for part, level in zip(parts, levels, strict=True):
        if part.startswith("{"):
            names[part.strip("{}")] = level
        elif part != level:
            return None
    return names


def _trouble(error: Exception) -> Response:
    """An error's own words go only to the log, as they name paths and may name others' files."""
    if isinstance(error, IndexLost):
        return jsend.refusal(503, "The search index is being made anew.", {"Retry-After": "5"})
    log.error("a request failed: %s", error, exc_info=not isinstance(error, SirfError | OSError))
    if isinstance(error, Damaged):
        return jsend.refusal(500, "What was asked for is damaged. Tell the operator.", {})
    if isinstance(error, SirfError):  # the container is absent, swapped, locked or out of reach
        return jsend.refusal(503, "The service cannot reach its storage. Try again later.", {})
    return jsend.refusal(500, "The request failed. The operator's log has the reason.", {})
