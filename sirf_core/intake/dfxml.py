"""Digital Forensics XML, as ``md5deep -d`` and ``hashdeep -d`` write it."""

from __future__ import annotations

import os
from collections.abc import Iterator

from sirf_core.intake import limits
from sirf_core.intake.list_file import ListFile
from sirf_core.intake.listed import Listed, algorithm_named, listed, uncheckable
from sirf_core.intake.xml_records import Records


def read_dfxml(listing: ListFile) -> Iterator[Listed]:
    records = Records({"dfxml": ("fileobject",)})
    for _, element in records.of(listing):
        where = f"{os.path.basename(listing.path)}, line {element.sourceline}"
        path = element.findtext("{*}filename") or ""
        limits.check_path(path, where, limits.CHECK_LIST)
        records.entries += 1
        if records.entries > limits.LIST_ENTRIES:
            limit = f"{limits.LIST_ENTRIES:,} entries"
            raise limits.exceeded(listing.path, limit, limits.SPLIT_LIST)
        given = {e.get("type", ""): e.text or "" for e in element.iterfind("{*}hashdigest")}
        known = [tag for tag in given if algorithm_named(tag)]
        if given and not known:
            raise uncheckable(next(iter(given)), where)
        for tag in known:
            yield listed(path, algorithm_named(tag), given[tag], where)
        if path and not given:  # an image's folders and deleted files have none
            yield Listed(path, "", "", where, optional=True)
