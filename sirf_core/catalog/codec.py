"""Any SIRF catalog, from and to the model."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Literal

from msgspec.structs import replace

from sirf_core.catalog.binding import Tree, from_tree, to_tree
from sirf_core.catalog.syntax import Syntax, syntax_named, syntax_of
from sirf_core.errors import CatalogError
from sirf_core.model.sirf import Catalog, ObjectInformation, ObjectsSet
from sirf_core.store import Readable, chunks
from sirf_core.streams import PieceReader, read_up_to


def read_catalog(source: bytes | Readable) -> Catalog:
    """Read a JSON or XML catalog, keeping everything in it. Raises ``CatalogError``."""
    objects: list[ObjectInformation] = []
    catalog = scan_catalog(source, objects.append)
    if catalog.objects_set is not None:
        catalog.objects_set.objects = objects
    return catalog


def scan_catalog(source: bytes | Readable, each: Callable[[ObjectInformation], None]) -> Catalog:
    """Hand each entry to ``each``, and return the catalog without its entries."""
    stream = PieceReader(chunks(source))
    start = read_up_to(stream, 256)
    if not start:
        raise CatalogError("it is empty")
    head: Tree = {}
    for tree in syntax_of(start).parse(PieceReader(chain([start], chunks(stream))), head):
        each(from_tree(ObjectInformation, tree))
    catalog = from_tree(Catalog, head)
    if catalog.container is None:
        raise CatalogError("it has no containerInformation, so it is not a SIRF catalog")
    return catalog


def write_catalog(catalog: Catalog, form: Literal["json", "xml"] = "json") -> bytes:
    """Write a catalog with one entry a line. Reading it back gives an equal catalog."""
    syntax = syntax_named(form)
    objects = catalog.objects_set.objects if catalog.objects_set else []
    lines = (syntax.SEPARATOR + b"\n").join(syntax.entry_line(to_tree(item)) for item in objects)
    body = lines + b"\n" if lines else b""
    return head_line(syntax, catalog) + body + syntax.last_line(catalog.seal)


def head_line(syntax: Syntax, catalog: Catalog) -> bytes:
    objects_set = replace(catalog.objects_set or ObjectsSet(), objects=[])
    return syntax.head_line(to_tree(replace(catalog, objects_set=objects_set, seal=None)))
