"""Writing an ASiC-ERS container (clause A.3.1), with a manifest and a record for each file."""

from __future__ import annotations

import base64
import zipfile
from collections.abc import Iterable
from typing import IO, NamedTuple, cast
from xml.sax.saxutils import quoteattr

from sirf_etsi.holdings import Member
from sirf_etsi.protocol.payloads import Blob, Spool
from sirf_etsi.protocol.xml_codec import NAMESPACE

MEDIA_TYPE = "application/vnd.etsi.asic-e+zip"
_MANIFEST = """\
<?xml version="1.0" encoding="UTF-8"?>
<asic:ASiCManifest xmlns:asic="http://uri.etsi.org/02918/v1.2.1#"
    xmlns:ds="http://www.w3.org/2000/09/xmldsig#" xmlns:pres="{namespace}">
  <asic:SigReference URI="{record}"/>
  <asic:DataObjectReference URI={file}{media_type}>
    <ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/>
    <ds:DigestValue>{digest}</ds:DigestValue>
  </asic:DataObjectReference>
  <asic:ASiCManifestExtensions>
    <asic:Extension Critical="false">
      <pres:ContainerID>
        <pres:POID>{poid}</pres:POID>
        <pres:VersionID>{version}</pres:VersionID>
      </pres:ContainerID>
    </asic:Extension>
  </asic:ASiCManifestExtensions>
</asic:ASiCManifest>
"""


class Item(NamedTuple):
    member: Member
    data: Blob
    record: bytes


class _Tail:
    """The end of a spool as a file of its own, so that the ZIP's offsets count from its start."""

    def __init__(self, spool: Spool) -> None:
        self._spool, self._start, self._at = spool, spool.size, 0

    def write(self, data: bytes) -> int:
        self._spool.write(data, self._start + self._at)
        self._at += len(data)
        return len(data)

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int) -> int:
        self._at = offset
        return offset

    def flush(self) -> None:
        """Every write is flushed."""


def write_asic(spool: Spool, poid: str, items: Iterable[Item]) -> Blob:
    """Nothing is compressed, so that the files can be cut out by hand if need be."""
    start = spool.size
    with zipfile.ZipFile(cast(IO[bytes], _Tail(spool)), "w") as archive:
        _add(archive, "mimetype", Blob.of(MEDIA_TYPE.encode()))
        for number, (member, data, record) in enumerate(items, 1):
            file = member.file.replace("/", "-")
            record_name = f"META-INF/evidencerecord{number:03}.ers"
            manifest = _MANIFEST.format(
                namespace=NAMESPACE,
                record=record_name,
                file=quoteattr(file),
                media_type=f" MimeType={quoteattr(member.mime_type)}" if member.mime_type else "",
                digest=base64.b64encode(bytes.fromhex(member.sha256)).decode(),
                poid=poid,
                version=member.version,
            )
            manifest_name = f"META-INF/ASiCEvidenceRecordManifest{number:03}.xml"
            _add(archive, file, data)
            _add(archive, manifest_name, Blob.of(manifest.encode()))
            _add(archive, record_name, Blob.of(record))
    return spool.since(start)


def _add(archive: zipfile.ZipFile, name: str, data: Blob) -> None:
    info = zipfile.ZipInfo(name)
    info.file_size, info.external_attr = data.size, 0o100644 << 16
    with archive.open(info, "w") as target:
        for piece in data.pieces():
            target.write(piece)
