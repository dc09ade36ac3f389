"""The routes for AIPs, for DIPs and for the key that signs them."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from starlette.responses import Response, StreamingResponse

from sirf_core.errors import Damaged
from sirf_dps import holdings
from sirf_dps.access.dips.archives import pieces_of
from sirf_dps.access.dips.builder import Builder
from sirf_dps.access.dips.describing import catalog_of
from sirf_dps.access.dips.shelf import Dip, Format, Part, Shelf, State
from sirf_dps.access.dips.signer import Signer
from sirf_dps.access.indexer import Indexer
from sirf_dps.access.rest.app import Call, Route
from sirf_dps.access.rest.jsend import Fail, success
from sirf_dps.holdings import Aip
from sirf_service.vault import Vault

_MEDIA_TYPES = {Format.ZIP: "application/zip", Format.TAR: "application/x-tar"}
_NO_DIP = "There is no such DIP. It may have been deleted, or have expired."


class Packages:
    def __init__(
        self, vault: Vault, shelf: Shelf, builder: Builder, indexer: Indexer, signer: Signer
    ) -> None:
        self._vault, self._shelf, self._builder = vault, shelf, builder
        self._indexer, self._signer = indexer, signer

    def routes(self) -> list[Route]:
        aip, dip = "{contract}/preserved/{aip}", "{contract}/disseminated/{dip}"
        return [
            Route("public_key/dip", self._public_key),
            Route(aip, self._commands),
            Route(f"{aip}/disseminate", self._disseminate, ("catalog", "format"), "POST"),
            Route(dip, self._track_or_delete, method=None),
            Route(f"{dip}/download", self._download),
            Route(f"{dip}/metadata", partial(self._document, Part.METS)),
            Route(f"{dip}/history", partial(self._document, Part.HISTORY)),
        ]

    def _public_key(self, call: Call) -> Response:
        return Response(self._signer.certificates, media_type="application/x-pem-file")

    def _commands(self, call: Call) -> Response:
        return success({"disseminate": call.url("preserved", self._aip(call).id, "disseminate")})

    def _disseminate(self, call: Call) -> Response:
        format = call.choice("format", Format, Format.ZIP)
        wanted = call.parameters.get("catalog")
        if wanted is not None and not re.fullmatch(r"[0-9]+\.[0-9]+", wanted):
            raise Fail(400, "Value can only be two numbers, such as 1.7", about="catalog")
        aip = self._aip(call)
        if wanted and wanted != (own := catalog_of(holdings.mets(self._vault.box(), aip))):
            reason = f"The AIP follows {own or 'no catalog'}, and is not converted to another."
            raise Fail(400, reason, about="catalog")
        url = call.url("disseminated", self._builder.order(aip, call.user, format).id)
        return success({"disseminated": url}, 202, Location=url)

    def _track_or_delete(self, call: Call) -> Response:
        if self._shelf.find(call.contract, call.names["dip"]) is None:
            call.require_method("GET", "DELETE")
        dip, state = self._dip(call)
        if state is State.UNDER_WAY:
            call.require_method("GET")
            return success({"complete": "false", "actions": {}}, Allow="GET")
        call.require_method("GET", "DELETE")
        if call.method == "DELETE":
            self._shelf.delete(dip)
            self._indexer.remove_dip(dip)
            return success({"deleted": "true"}, Allow="GET, DELETE")
        _require_complete(dip, state)
        names = ("download", "metadata", "history")
        actions = {name: call.url("disseminated", dip.id, name) for name in names}
        return success({"complete": "true", "actions": actions}, Allow="GET, DELETE")

    def _download(self, call: Call) -> Response:
        dip = _require_complete(*self._dip(call))
        try:
            stream = self._shelf.package(dip).open("rb")
        except FileNotFoundError:
            raise Fail(404, _NO_DIP) from None
        if not (size := os.fstat(stream.fileno()).st_size):
            stream.close()  # an answer of no bytes could not be cut short
            raise self._spoiled(dip)
        headers = {
            "Content-Length": str(size),
            "Content-Disposition": f'attachment; filename="{dip.id}.{dip.format}"',
        }
        return StreamingResponse(self._checked(dip, stream), 200, headers, _MEDIA_TYPES[dip.format])

    def _checked(self, dip: Dip, stream: BinaryIO) -> Iterator[bytes]:
        """Hold back the last piece of a package that has changed, so that the download fails."""
        digest, held = hashlib.sha256(), b""
        with stream:
            for piece in pieces_of(stream):
                yield held
                digest.update(held := piece)
        if digest.hexdigest() != dip.sha256:
            raise self._spoiled(dip)
        yield held

    def _spoiled(self, dip: Dip) -> Damaged:
        self._shelf.fail(dip, "It was damaged while it waited. Order it again.")
        self._indexer.remove_dip(dip)
        return Damaged(f"the DIP {dip.id} was damaged in the work folder")

    def _document(self, part: Part, call: Call) -> Response:
        dip = _require_complete(*self._dip(call))
        try:
            return Response(self._shelf.path(dip, part).read_bytes(), media_type="text/xml")
        except FileNotFoundError:
            raise Fail(404, _NO_DIP) from None

    def _aip(self, call: Call) -> Aip:
        if aip := holdings.find(self._vault.box(), call.contract, call.names["aip"]):
            return aip
        raise Fail(404, "There is no such AIP.")

    def _dip(self, call: Call) -> tuple[Dip, State]:
        dip = self._shelf.find(call.contract, call.names["dip"])
        if dip is None or (state := self._shelf.state(dip)) is State.GONE:
            raise Fail(404, _NO_DIP)
        return dip, state


def _require_complete(dip: Dip, state: State) -> Dip:
    """The interface has no word for a DIP that failed, and a client polls until it gets a 404."""
    if state is State.FAILED:
        raise Fail(404, f"The DIP has failed. {dip.failure}")
    if state is State.UNDER_WAY:
        raise Fail(404, "The DIP is still being made.")
    return dip
