"""The parts of access, put together."""

from __future__ import annotations

import logging
import threading

from sirf_core.errors import SirfError
from sirf_dps.access.dips.builder import Builder
from sirf_dps.access.dips.shelf import Shelf
from sirf_dps.access.dips.signer import Signer
from sirf_dps.access.indexer import Indexer
from sirf_dps.access.options import AccessOptions
from sirf_dps.access.rest import jsend
from sirf_dps.access.rest.app import Api
from sirf_dps.access.rest.packages import Packages
from sirf_dps.access.rest.reports import Reports
from sirf_dps.access.rest.searching import Searching
from sirf_dps.access.search.index import Index
from sirf_dps.holdings import Aip
from sirf_dps.homes import Homes
from sirf_service.manners import Manners
from sirf_service.vault import Vault

log = logging.getLogger("sirf.dps")

_MINUTE = 60.0


class Access:
    """REST API 2.0, with the search index and the DIPs behind it. Wire it in like this::

        @click.command()
        @access_options          # from sirf_dps.access; it needs no extra
        @serving_options
        def dps(access: AccessOptions, settings: Settings, ...) -> None:
            from sirf_dps.access import Access   # raises ImportError without the extra

            rest = Access(vault, homes, access)
            rest.start()
            try:
                ...                              # ingest calls rest.accepted(aip)
                serve(rest.app, settings, manners=rest.manners)
            finally:
                rest.stop()                      # before vault.close()

    ``app`` answers every path, and needs no lifespan. ``manners`` makes the shared refusals JSend,
    and logs requests to ``access.log`` in the work folder unless ``--access-log`` is given.

    In the work folder it keeps ``index``, ``dips`` and ``dip-key``. It fills and expires each
    user's ``disseminated``, where the user may delete at any time. It never writes to the
    container. Only one may use a work folder at a time, which the caller ensures.
    """

    def __init__(self, vault: Vault, homes: Homes, options: AccessOptions) -> None:
        """Raise if the key for DIPs or the work folder is of no use."""
        if options.dip_cert:
            signer = Signer.load(options.dip_cert, options.dip_key or options.dip_cert)
        else:
            signer = Signer.own(homes.private("dip-key") / "key.pem")
        self._shelf = Shelf(homes, options.keep_dips)
        self._index = Index(homes.private("index") / "search.sqlite", anew=options.rebuild_index)
        self._stopping = threading.Event()
        self._indexer = Indexer(vault, self._shelf, self._index, self._stopping)
        self._builder = Builder(vault, self._shelf, signer, self._indexer.add_dip, self._stopping)
        self._upkeep = threading.Thread(target=self._keep_up, name="access", daemon=True)
        self.app = Api(
            [
                *Searching(self._indexer, options.search_time).routes(),
                *Packages(vault, self._shelf, self._builder, self._indexer, signer).routes(),
                *Reports(vault, homes, self._indexer).routes(),
            ]
        )
        self.manners = Manners(
            refusals=jsend.refusal, access_log=homes.work / "access.log", log_queries=True
        )

    def start(self) -> None:
        """Take up the DIPs that were under way, and bring the index up to date, in threads."""
        self._builder.resume()
        self._upkeep.start()

    def stop(self) -> None:
        """End the threads. A DIP that is under way is made after the next start."""
        self._stopping.set()
        self._indexer.wanted.set()
        self._builder.close()
        if self._upkeep.is_alive():
            self._upkeep.join()
        self._index.close()

    def accepted(self, aip: Aip) -> None:
        """Make a committed AIP searchable. Any thread may call this, and may do so twice.

        It never raises. If it fails, or is never called, the index catches up by itself.
        """
        self._indexer.add_aip(aip)

    def contract_of_dip(self, name: str) -> str | None:
        """Return the contract that a user must hold to have this file of ``disseminated``."""
        return self._shelf.contract_of(name)

    def _keep_up(self) -> None:
        while not self._stopping.is_set():
            for step in (self._shelf.sweep, self._indexer.catch_up):
                try:
                    step()
                except Exception as error:  # the next round may fare better
                    expected = isinstance(error, SirfError | OSError)
                    log.warning("upkeep failed: %s", error, exc_info=not expected)
            if self._indexer.wanted.wait(_MINUTE):
                self._stopping.wait(0.2)  # so that a fault that stays cannot make this spin
                self._indexer.wanted.clear()
