"""The routes for the reports of ingest, and for statistics."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from starlette.responses import Response

from sirf_dps import holdings
from sirf_dps.access.indexer import Indexer
from sirf_dps.access.rest.app import Call, Route
from sirf_dps.access.rest.jsend import Fail, success
from sirf_dps.holdings import Form
from sirf_dps.homes import Homes, Report, Verdict
from sirf_service.vault import Vault

_NO_REPORT = "There is no such report."


class _Found(NamedTuple):
    date: str
    verdict: Verdict
    read: Callable[[Form], bytes]


class Reports:
    def __init__(self, vault: Vault, homes: Homes, indexer: Indexer) -> None:
        self._vault, self._homes, self._indexer = vault, homes, indexer

    def routes(self) -> list[Route]:
        return [
            Route("{contract}/ingest/report/{objid}", self._list),
            Route("{contract}/ingest/report/{objid}/{transfer}", self._report, ("type",)),
            Route("{contract}/statistics/overview", self._overview),
        ]

    def _list(self, call: Call) -> Response:
        results = []
        for transfer_id, found in sorted(self._of(call).items(), key=lambda each: each[1].date):
            url = call.url("ingest", "report", call.names["objid"], transfer_id)
            download = {form: f"{url}?type={form}" for form in Form}
            results.append(
                {
                    "download": download,
                    "id": transfer_id,
                    "date": found.date,
                    "status": found.verdict,
                }
            )
        if not results:
            raise Fail(404, _NO_REPORT)
        return success({"results": results})

    def _report(self, call: Call) -> Response:
        form = call.choice("type", Form)
        if found := self._of(call).get(call.names["transfer"]):
            return Response(found.read(form), media_type=f"text/{form}")
        raise Fail(404, _NO_REPORT)

    def _of(self, call: Call) -> dict[str, _Found]:
        """Return an OBJID's reports by transfer. An accepted one is read from the container."""
        box, objid = self._vault.box(), call.names["objid"]
        found = {
            report.transfer_id: _Found(report.date, report.verdict, partial(self._in_home, report))
            for report in self._homes.reports(call.contract, objid)
        }
        for aip in holdings.versions(box, call.contract, objid):
            found.pop(aip.transfer_id, None)  # so that AIPs of one second keep their order
            read = partial(holdings.report, box, aip)
            found[aip.transfer_id] = _Found(aip.accepted, Verdict.ACCEPTED, read)
        return found

    def _in_home(self, report: Report, form: Form) -> bytes:
        try:
            return self._homes.path(report, form).read_bytes()
        except FileNotFoundError:
            raise Fail(404, _NO_REPORT) from None

    def _overview(self, call: Call) -> Response:
        """A contract has no quota, so what is available to it is the room that all share."""
        box = self._vault.box()
        box.lookup(holdings.METS)  # raises if the container is gone, and the room is another disk's
        totals, free = self._indexer.totals(call.contract), box.free_space()
        if free is None:
            free = shutil.disk_usage(self._homes.work).free
        capacity = {"used": totals.size, "available": free, "total": totals.size + free}
        figures = {"sips_accepted": totals.packages, "objects_preserved": totals.objects}
        return success({"capacity": capacity, "key_figures": figures})
