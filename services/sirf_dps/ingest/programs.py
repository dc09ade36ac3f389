"""Running the operator's programs on an unpacked SIP: the virus check and format validation.

A program that breaks down has judged nothing, so the SIP waits and is neither accepted nor
rejected.
"""

from __future__ import annotations

import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from lxml import etree

from sirf_dps.ingest.findings import Postponed
from sirf_dps.ingest.mets import Listed

_MOST_OUTPUT = 1 << 20
_PASSED, _FAILED, _NOT_JUDGED = 0, 1, 3
# XML and HTML are left out, since JHOVE would fetch whatever schemas such a file names.
_JHOVE_MODULES = {
    "application/gzip": "GZIP-kb",
    "application/pdf": "PDF-hul",
    "application/warc": "WARC-kb",
    "audio/wav": "WAVE-hul",
    "audio/x-aiff": "AIFF-hul",
    "audio/x-wav": "WAVE-hul",
    "image/gif": "GIF-hul",
    "image/jp2": "JPEG2000-hul",
    "image/jpeg": "JPEG-hul",
    "image/tiff": "TIFF-hul",
}


class Judgement(NamedTuple):
    software: str
    faults: list[str]
    """Empty if it passed."""
    said: str


@dataclass(frozen=True)
class Programs:
    folder: Path
    """Holds the files of the SIP, at their own paths."""
    patience: float
    stop: threading.Event

    def scan(self, command: Sequence[str]) -> Judgement:
        """The exit codes are ClamAV's: 0 is clean, 1 is infected."""
        code, output = self._run([*command, str(self.folder)])
        return self._judgement(command, code, output)

    def validate(self, command: Sequence[str], path: str, listed: Listed) -> Judgement | None:
        """Return None if the program does not judge this format."""
        said = {"SIRF_FORMAT": listed.format_name, "SIRF_FORMAT_VERSION": listed.format_version}
        code, output = self._run(
            [*command, str(self.folder / path)], {key: text[:1000] for key, text in said.items()}
        )
        return None if code == _NOT_JUDGED else self._judgement(command, code, output)

    def jhove(self, command: Sequence[str], path: str, listed: Listed) -> Judgement | None:
        """JHOVE exits with 0 whatever it finds, so its report decides."""
        module = _JHOVE_MODULES.get(listed.format_name.partition(";")[0].strip().lower())
        if module is None:
            return None
        # Java cannot open every name, and JHOVE would take that for a fault of the file.
        with tempfile.TemporaryDirectory(dir=self.folder.parent) as scratch:
            file, report = Path(scratch, "object"), Path(scratch, "report.xml")
            os.link(self.folder / path, file)
            arguments = ["-m", module, "-h", "xml", "-o", str(report), str(file)]
            code, output = self._run([*command, *arguments])
            try:
                root = etree.parse(report, etree.XMLParser(recover=True)).getroot()
            except (OSError, etree.XMLSyntaxError):
                root = None
        status = "" if root is None else root.findtext("{*}repInfo/{*}status", "")
        if code or root is None or not status:
            raise self._breakdown(command, code, output)
        software = f"JHOVE {root.get('release', '')}".strip()
        if status == "Well-Formed and valid":
            return Judgement(software, [], f"{module}: {status}")
        if status not in ("Not well-formed", "Well-Formed, but not valid"):
            return None  # it could not tell
        messages = [found.text or "" for found in root.iterfind("{*}repInfo/{*}messages/*")]
        return Judgement(software, [f"{module}: {status}", *messages], "")

    def _judgement(self, command: Sequence[str], code: int, output: str) -> Judgement:
        if code not in (_PASSED, _FAILED):
            raise self._breakdown(command, code, output)
        name = os.path.basename(command[0])
        lines = [line for line in output.splitlines() if line.strip()]
        if code == _FAILED:
            return Judgement(name, lines or [f"{name} refused it, and gave no reason"], "")
        return Judgement(name, [], "; ".join(lines))

    def _breakdown(self, command: Sequence[str], code: int, output: str) -> Postponed:
        return Postponed(f"{command[0]} gave no verdict, and exited with {code}: {output[-500:]}")

    def _run(self, command: list[str], env: dict[str, str] | None = None) -> tuple[int, str]:
        """No shell is used, and a path begins with a slash, so no name is ever an option."""
        with tempfile.TemporaryFile(dir=self.folder.parent) as output:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                env={**os.environ, **(env or {})},
                process_group=0,  # so that Ctrl-C cannot make it exit as if it had found a fault
            )
            try:
                code = self._wait(process, command[0])
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
            output.seek(0)
            text = output.read(_MOST_OUTPUT).decode(errors="surrogateescape")
        return code, text.replace(f"{self.folder}/", "").strip()

    def _wait(self, process: subprocess.Popen[bytes], name: str) -> int:
        give_up = time.monotonic() + self.patience
        while not self.stop.is_set():
            with suppress(subprocess.TimeoutExpired):
                return process.wait(0.2)
            if time.monotonic() > give_up:
                raise Postponed(f"{name} did not finish within --check-time")
        raise Postponed("the service is stopping")
