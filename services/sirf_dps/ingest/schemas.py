"""Validating METS, and the PREMIS within it, against schemas that the operator supplies."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from lxml import etree
from lxml.etree import _Element as Element

from sirf_core.errors import Refused
from sirf_dps.ingest.mets import METS_NAMESPACE, PREMIS_NAMESPACE, M, Mets, P

_XSD = "{http://www.w3.org/2001/XMLSchema}"


class Schemas:
    """Nothing is ever fetched, neither what a schema imports nor what a document names."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise Refused(f"--schemas {folder} is not a folder")
        found = sorted(folder.absolute().rglob("*.xsd"), key=lambda path: path.name)
        parser = etree.XMLParser(no_network=True, resolve_entities=False)
        parser.resolvers.add(_Beside({path.name: path for path in found}))
        both = parser.makeelement(f"{_XSD}schema")
        names = []
        for start, namespace in (("mets", METS_NAMESPACE), ("premis", PREMIS_NAMESPACE)):
            named = [p for p in found if p.name.startswith(start) and _target(p) == namespace]
            if not named:
                raise Refused(f"--schemas {folder} has no {start}*.xsd for {namespace}")
            names.append(named[-1].name)
            place = named[-1].as_uri()
            etree.SubElement(both, f"{_XSD}import", namespace=namespace, schemaLocation=place)
        self.names = " and ".join(names)
        try:
            self._schema = etree.XMLSchema(both)
        except etree.XMLSchemaParseError as error:
            raise Refused(
                f"{self.names} in {folder} cannot be used: {error}; is xlink.xsd there too?"
            ) from error

    def check(self, mets: Mets) -> tuple[list[str], list[str]]:
        """Return the faults, and the namespaces of the metadata that no schema has looked at.

        Where a schema allows any content, a validator passes in silence over an element that
        none declares. If that claims to be PREMIS 2 it is a fault, and otherwise it is unchecked.
        """
        faults, unchecked, is_declared = self._faults(mets), set(), cache(self._is_declared)
        for element in _wrapped(mets):
            if is_declared(tag := str(element.tag)):
                continue
            if tag.startswith(P):
                faults.append(f"line {element.sourceline}: PREMIS has no element {tag[len(P) :]}")
            else:
                unchecked.add(tag[1:].rpartition("}")[0] or "no namespace")
        if mets.root.find(f".//{M}mdWrap/{M}binData") is not None:
            unchecked.add("binData")
        return faults, sorted(unchecked)

    def _is_declared(self, tag: str) -> bool:
        self._schema.validate(etree.Element(tag))
        return all(e.type != etree.ErrorTypes.SCHEMAV_CVC_ELT_1 for e in self._schema.error_log)

    def _faults(self, mets: Mets) -> list[str]:
        if self._schema.validate(mets.root):
            return []
        found = [f"line {error.line}: {error.message}" for error in self._schema.error_log]
        return found or ["mets.xml is not valid"]


def _wrapped(mets: Mets) -> Iterator[Element]:
    """Yield each element that stands where any may: in xmlData, in an extension of PREMIS, or
    as PREMIS within other metadata."""
    for parent in mets.root.iter(etree.Element):
        if not len(parent):
            continue
        if (tag := str(parent.tag)) in (f"{M}xmlData", f"{P}xmlData") or (
            tag.startswith(P) and tag.endswith(("Extension", "}keyInformation"))
        ):
            yield from parent.iterchildren(etree.Element)
        elif not tag.startswith(P):
            yield from parent.iterchildren(f"{P}*")


class _Beside(etree.Resolver):
    """Takes a schema that is imported by its web address from the folder."""

    def __init__(self, by_name: dict[str, Path]) -> None:
        super().__init__()
        self._by_name = by_name

    def resolve(self, system_url: str | None, public_id: str | None, context: Any, /) -> Any:
        if not (system_url or "").startswith(("http:", "https:", "ftp:")):
            return None
        if path := self._by_name.get((system_url or "").rpartition("/")[2]):
            return self.resolve_filename(str(path), context)
        return self.resolve_string("<absent/>", context)


def _target(path: Path) -> str | None:
    try:
        parser = etree.XMLParser(no_network=True, resolve_entities=False)
        return etree.parse(path, parser).getroot().get("targetNamespace")
    except etree.XMLSyntaxError as error:
        raise Refused(f"{path} is not well-formed XML: {error.msg}") from error
