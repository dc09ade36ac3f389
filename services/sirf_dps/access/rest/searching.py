"""The route for search."""

from __future__ import annotations

import re
from urllib.parse import quote, urlencode

from starlette.responses import Response

from sirf_dps.access.indexer import Indexer
from sirf_dps.access.rest.app import Call, Route
from sirf_dps.access.rest.jsend import Fail, success
from sirf_dps.access.search.index import Hit
from sirf_dps.access.search.lucene import BadQuery, parse
from sirf_dps.access.search.tables import Type

_LEVEL = {Type.AIP: "preserved", Type.DIP: "disseminated"}
_LAST_PAGE = 10**9


class Searching:
    def __init__(self, indexer: Indexer, seconds: float) -> None:
        self._indexer, self._seconds = indexer, seconds

    def routes(self) -> list[Route]:
        return [Route("{contract}/search", self._search, ("q", "limit", "page"))]

    def _search(self, call: Call) -> Response:
        limit, number = _integer(call, "limit", 20, 1000), _integer(call, "page", 1, _LAST_PAGE)
        was_behind = self._indexer.is_behind
        try:
            query, skip = parse(call.parameters.get("q", "")), (number - 1) * limit
            page = self._indexer.search(call.contract, query, skip, limit, self._seconds)
        except BadQuery as error:
            raise Fail(400, str(error), about="q") from error
        if number > 1 and not page.hits:
            raise Fail(404, f"The results end before page {number}.")

        def link(to: int) -> str:
            parameters = {**call.parameters, "limit": limit, "page": to}
            return f"{call.path('search')}?{urlencode(parameters, quote_via=quote)}"

        # The national service's client puts its host before each link, and reads "prev".
        links = {"self": link(number)}
        if page.has_more:
            links["next"] = link(number + 1)
        if number > 1:
            links["previous"] = links["prev"] = link(number - 1)
        data = {"results": [_result(call, hit) for hit in page.hits], "links": links}
        if was_behind or self._indexer.is_behind:
            return success({**data, "incomplete": "The index is catching up."})
        if page.unread:
            reason = f"The METS document of {page.unread} of the packages could not be read."
            return success({**data, "incomplete": reason})
        return success(data)


def _integer(call: Call, name: str, default: int, most: int) -> int:
    text = call.parameters.get(name, str(default))
    if not (re.fullmatch(r"[0-9]{1,18}", text) and 1 <= int(text) <= most):
        raise Fail(400, f"Value can only be an integer in range 1-{most}", about=name)
    return int(text)


def _result(call: Call, hit: Hit) -> dict[str, object]:
    package = hit.package
    return {
        "location": call.url(_LEVEL[package.type], package.id),
        "createdate": package.created,
        **({"lastmoddate": package.modified} if package.modified else {}),
        "match": hit.match,
        "id": package.id,
        "pkg_type": package.type,
    }
