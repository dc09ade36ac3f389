"""The parts of the service, put together."""

from __future__ import annotations

import fcntl
import shutil
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from sirf_core.errors import Conflict, Refused
from sirf_dps.access import Access, AccessOptions
from sirf_dps.binding import BoundVault, Move
from sirf_dps.homes import Homes
from sirf_dps.ingest.judge import Judge
from sirf_dps.ingest.queue import Queue
from sirf_dps.ingest.rules import Rules
from sirf_dps.ingest.schemas import Schemas
from sirf_dps.sftp import server
from sirf_dps.sftp.journal import Journal
from sirf_dps.uploads import Uploads
from sirf_service.serving import serve
from sirf_service.settings import Address, Settings
from sirf_service.users import Accounts


def run(
    location: str,
    *,
    work: Path,
    move: Move,
    sftp: Address,
    sftp_log: Path | None,
    rules: Rules,
    access: AccessOptions,
    settings: Settings,
) -> None:
    """Serve until SIGTERM or SIGINT. A SIP that is then under way is taken up at the next start."""
    _require_programs(rules)
    schemas = Schemas(rules.schemas) if rules.schemas else None
    accounts, stop = Accounts(settings.users), threading.Event()
    with ExitStack() as stack:
        homes = stack.enter_context(_alone_in(work))
        listener = stack.enter_context(server.bind(sftp, settings))
        vault = stack.enter_context(closing(BoundVault(location, homes, move)))
        uploads, key = Uploads(homes, rules.settle_time), server.host_key(homes)
        journal = Journal(sftp_log or homes.work / "sftp.log")
        ingest = stack.enter_context(ThreadPoolExecutor(1, "ingest"))
        rest = Access(vault, homes, access)
        stack.callback(rest.stop)
        rest.start()
        queue = Queue(homes, uploads, Judge(vault, accounts, rules, schemas, stop), rest.accepted)
        stack.callback(ingest.submit(queue.run).result)
        stack.callback(stop.set)
        most = settings.limits.max_connections
        ssh = server.Server(homes, uploads, accounts, journal, key, most, rest.contract_of_dip)
        stack.enter_context(ssh.running(listener))
        address = sftp._replace(port=listener.getsockname()[1])
        print(
            f"SFTP on sftp://{address} with the host key {key.get_fingerprint()}", file=sys.stderr
        )
        serve(rest.app, settings, manners=rest.manners)


def _require_programs(rules: Rules) -> None:
    for command in (rules.virus_check, rules.format_check, rules.jhove):
        if command and not shutil.which(command[0]):
            raise Refused(f"there is no program {command[0]}; install it, or give its whole path")


@contextmanager
def _alone_in(work: Path) -> Iterator[Homes]:
    homes = Homes(work)
    with (homes.work / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Conflict(f"another service is using {work}; each needs its own --work") from None
        yield homes
