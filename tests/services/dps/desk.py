"""Ingest without a network or threads, and a reader of its reports."""

import os
import threading
import time
from functools import cached_property

from lxml import etree

from sirf_dps import holdings
from sirf_dps.binding import BoundVault
from sirf_dps.homes import Folder, Homes
from sirf_dps.ingest.judge import Judge
from sirf_dps.ingest.queue import Queue
from sirf_dps.ingest.rules import Rules
from sirf_dps.ingest.schemas import Schemas
from sirf_dps.uploads import Uploads
from sirf_service.users import Accounts
from tests.services.dps import sips

NAMESPACES = {"p": "info:lc/xmlns/premis-v2"}


class Ingested:
    """A PREMIS report in a home."""

    def __init__(self, path):
        self.path, self.verdict = path, path.parts[-4]
        self.transfer_id = path.name.removesuffix("-ingest-report.xml")

    @cached_property
    def xml(self):
        return etree.fromstring(self.path.read_bytes())

    @property
    def html(self):
        return self.path.with_suffix(".html").read_text()

    def texts(self, xpath):
        return [element.text for element in self.xml.xpath(xpath, namespaces=NAMESPACES)]

    def ids(self, kind):
        return self.texts(f"//p:objectIdentifier[*='preservation-{kind}-id']/*[2]")

    def events(self, outcome):
        """Return the notes of each event with this outcome, by its detail."""
        found = {}
        for event in self.xml.xpath(
            f"p:event[*/p:eventOutcome='{outcome}']", namespaces=NAMESPACES
        ):
            detail = event.findtext("{*}eventDetail")
            found[detail] = found.get(detail, "") + event.findtext(
                ".//{*}eventOutcomeDetailNote", ""
            )
        return found


def reports_in(home, transfer="*"):
    return [Ingested(path) for path in sorted(home.glob(f"*/*/{transfer}/*-ingest-report.xml"))]


def eventually(look, patience=60):
    """Return what ``look`` gives as soon as that is anything."""
    give_up = time.monotonic() + patience
    while not (found := look()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return found


class Desk:
    """Has ``box`` and ``work`` in a folder, and takes the SIPs of the user anna."""

    def __init__(self, folder, users, **rules):
        self.location, self.users = str(folder / "box"), users
        self.homes = Homes(folder / "work")
        self.vault = BoundVault(self.location, self.homes)
        self.home, self.announced = self.homes.home("anna"), []
        self.transfer = self.homes.folder("anna", Folder.TRANSFER)
        self.restart(**rules)

    def restart(self, **rules):
        """Begin again from what is on the disk, so that every SIP that waits is due."""
        self.rules, self.stop = Rules(**rules), threading.Event()
        schemas = Schemas(self.rules.schemas) if self.rules.schemas else None
        judge = Judge(self.vault, Accounts(self.users), self.rules, schemas, self.stop)
        self.uploads = Uploads(self.homes, settle_time=0)
        self.queue = Queue(self.homes, self.uploads, judge, self.announced.append)

    def offer(self, members, name="sip.tar"):
        """Put a SIP, or any bytes, in /transfer, and let ingest do what it can."""
        if isinstance(members, bytes):
            (self.transfer / name).write_bytes(members)
        else:
            sips.pack(self.transfer / name, members)
        self.queue.work()

    def send(self, members, name="sip.tar"):
        """Return the one report that a SIP gets."""
        before = {report.path for report in self.reports()}
        self.offer(members, name)
        (report,) = (report for report in self.reports() if report.path not in before)
        assert not self.waiting()
        assert not os.listdir(self.transfer)
        is_accepted = report.verdict == "accepted"
        assert len(report.ids("aip")) == is_accepted
        assert bool(report.events("failure")) != is_accepted
        assert bool(holdings.of_transfer(self.box, report.transfer_id)) == is_accepted
        return report

    def reports(self):
        return reports_in(self.home)

    def waiting(self):
        return list(self.homes.private("ingest").iterdir())

    @property
    def box(self):
        return self.vault.box()

    def aips(self):
        return list(holdings.listing(self.box))

    def stored(self, aip):
        found = holdings.files(self.box, aip)
        return {path: b"".join(self.box.read(entry.version_id)) for path, entry in found}
