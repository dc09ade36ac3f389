"""GET: capabilities, containers and data objects."""

import base64
import json
import os
import random
import re
import time
import zlib
from datetime import UTC, datetime
from email.utils import formatdate
from urllib.parse import quote

from tests.servers.cdmi.messages import (
    CAPABILITY,
    CONTAINER,
    MULTIPART,
    OBJECT,
    VERSION,
    Refusal,
    Reply,
    json_reply,
    selection,
    span,
)


class Reading:
    def __init__(self, tree, quirks):
        self.tree, self.quirks, self._chance = tree, quirks, random.Random(0)

    def capabilities(self, request, names, slash):
        quirks = self.quirks
        if not slash and quirks.slashless_capabilities == "redirect":
            raise Refusal(quirks.wrong_slash_status, "slash", Location=request.path + "/")
        if quirks.slashless_capabilities != "redirect":
            names = names[:1] if slash or quirks.slashless_capabilities == "same" else []
        kind = "/".join(names)
        sets = quirks.capabilities or self._true_capabilities()
        if quirks.own_capabilities and names[:1] == ["own"]:
            sets = {f"own/{name}": some for name, some in quirks.own_capabilities.items()}
        if kind not in sets:
            raise Refusal(404, "no such capabilities")
        if CAPABILITY not in request.accepts:
            raise Refusal(406, "capabilities come in one type")
        children = [] if kind else ["container/", "dataobject/"]
        fields = {
            "objectType": CAPABILITY,
            "objectID": None if quirks.sparse_json else self.tree.new_id(),
            "objectName": f"{kind or 'cdmi_capabilities'}/",
            "parentURI": quirks.root + ("cdmi_capabilities/" if kind else ""),
            "parentID": self.tree.root.id,
            "capabilities": sets[kind],
            "childrenrange": "0-1" if children else "",
            "children": children,
        }
        return json_reply(200, CAPABILITY, fields)

    def _true_capabilities(self):
        quirks = self.quirks

        def offer(names, when=True):
            return {f"cdmi_{name}": "true" for name in names.split() if when}

        limits = zip(("items", "size", "totalsize"), quirks.metadata_limits, strict=True)
        moves = quirks.copy_and_move == "honoured"
        both = offer("read_metadata modify_metadata size ctime mtime mcount")
        both |= offer("data_retention data_holds", quirks.enforces_retention)
        both |= {"cdmi_value_hash": list(quirks.hashes)} if quirks.hashes else {}
        return {
            "": offer("dataobjects")
            | offer("object_copy_from_local object_move_from_local", moves)
            | offer("object_access_by_ID", not quirks.by_id_status)
            | offer("multipart_mime", quirks.multipart == "honoured")
            | offer("security_data_integrity", quirks.hashes)
            | offer("security_immutability", quirks.enforces_retention)
            | {f"cdmi_metadata_max{name}": str(limit) for name, limit in limits},
            "container": both
            | offer("list_children delete_container create_dataobject create_reference")
            | offer("list_children_range", not quirks.ignores_fields)
            | offer("create_container", not quirks.no_containers)
            | offer("create_value_range", quirks.content_range == "honoured")
            | offer("copy_dataobject move_dataobject", moves),
            "dataobject": both
            | offer("read_value delete_dataobject")
            | offer("read_value_range", not quirks.ignores_range)
            | offer("modify_value", not quirks.fixed_values)
            | offer("modify_value_range", quirks.content_range != "ignored"),
        }

    def get(self, request, node):
        quirks, accepts = self.quirks, request.accepts
        if node.file and time.time() < node.created + quirks.shows_after:
            raise Refusal(404, "not yet")
        pending = node.busy > 0 or node.status == "Processing"
        wants_json = (CONTAINER if node.is_container else OBJECT) in accepts or (
            quirks.version_header_means_json and VERSION in request.headers and "*/*" in accepts
        )
        if not node.is_container and quirks.json_read_is_raw:
            reply = self._plain(request, node)
        elif wants_json:
            fields = self._selected(node, selection(request, quirks))
            reply = json_reply(202 if pending else 200, _media_type(node), fields)
        elif node.is_container or request.is_cdmi:
            raise Refusal(406, "not available in that type")
        elif pending:
            reply = Reply(202)
        elif node.status != "Complete":
            raise Refusal(409, "the object was never completed")
        elif MULTIPART in accepts and quirks.multipart == "honoured":
            reply = self._multipart(node)
        else:
            reply = self._plain(request, node)
        node.busy = max(0, node.busy - 1)
        if quirks.last_modified:
            reply.headers["Last-Modified"] = formatdate(node.modified, usegmt=True)
        return reply

    def describe(self, node):
        """Return the fields that come before children or a value."""
        quirks, parent = self.quirks, node.parent or node
        kind = "container" if node.is_container else "dataobject"
        kind = f"own/{kind}" if quirks.own_capabilities else kind
        root = "" if quirks.relative_capabilities_uri else quirks.root
        fields = {
            "objectType": _media_type(node),
            "objectID": node.id,
            "objectName": node.name + "/" * (node.is_container and not quirks.sparse_json),
            "parentURI": quirks.root + quote(parent.path),
            "parentID": parent.id,
            "domainURI": f"{quirks.root}cdmi_domains/",
            "capabilitiesURI": f"{root}cdmi_capabilities/{kind}/",
            "completionStatus": "Processing" if node.busy else node.status,
            "metadata": node.metadata | ({} if quirks.sparse_json else self._server_made(node)),
        }
        if not node.is_container:
            fields["mimetype"] = node.mimetype
        if quirks.sparse_json:
            del fields["objectType"]
        if not quirks.id_bytes:
            del fields["objectID"], fields["parentID"]
        return fields

    def _server_made(self, node):
        made = {
            "cdmi_ctime": self._time(node.created),
            "cdmi_mtime": "never" if self.quirks.times == "never" else self._time(node.modified),
            "cdmi_mcount": str(node.changes),
        }
        if node.file:
            made["cdmi_size"] = str(self._file(node).stat().st_size)
        if node.hash:
            made["cdmi_value_hash_provided"], made["cdmi_hash"] = node.hash
        for name in ("cdmi_retention_period", "cdmi_hold_id"):
            if self.quirks.enforces_retention and name in node.metadata:
                made[f"{name}_provided"] = node.metadata[name]
        return made

    def _time(self, when):
        if self.quirks.times == "standard":
            return datetime.fromtimestamp(when, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when))

    def _selected(self, node, wanted):
        fields, asked = self.describe(node), dict(wanted)
        if node.is_container:
            if not asked or asked.keys() & {"children", "childrenrange"}:
                fields |= self.children(node, asked.get("children", None if asked else ""))
        elif fields["completionStatus"] == "Complete":
            fields["valuetransferencoding"] = node.encoding
            if not asked or asked.keys() & {"value", "valuerange"}:
                fields |= self.value(node, asked.get("value"))
        prefixes = tuple(argument for name, argument in wanted if name == "metadata")
        if prefixes:
            items = fields["metadata"].items()
            fields["metadata"] = {name: value for name, value in items if name.startswith(prefixes)}
        return {name: value for name, value in fields.items() if not asked or name in asked}

    def children(self, node, wanted=""):
        """``wanted`` is a range, ``""`` for all, or None for the count alone."""
        quirks = self.quirks
        names = sorted(
            (
                (quote(name) if quirks.encoded_children else name)
                + ("/" if child.is_container else "?" if child.reference else "")
                for name, child in node.children.items()
                if not (quirks.hides_dot_files and name.startswith("."))
            ),
            key=(lambda name: zlib.crc32(name.encode())) if quirks.arbitrary_order else None,
        )
        if quirks.shuffles_listings:
            self._chance.shuffle(names)
        start, end = span(wanted) if wanted else (0, len(names))
        if wanted is not None:
            if quirks.most_children and (end - start > quirks.most_children or end > len(names)):
                raise Refusal(400, "too many children, or a range past the last")
            names = names[start:end][: quirks.cuts_listings_at]
        last = start + len(names) - 1 + quirks.childrenrange_too_high
        found = f"{start}-{last}" if names else quirks.empty_childrenrange
        return {"childrenrange": found, "children": names}

    def value(self, node, wanted=None):
        quirks = self.quirks
        start, end = span(wanted) if wanted else (0, None)
        with self._file(node).open("rb") as file:
            file.seek(start)
            data = file.read(end and end - start)
        if quirks.json_value_limit and len(data) > quirks.json_value_limit:
            raise Refusal(400, "the value is too long for JSON")
        encoding = "base64" if wanted and not quirks.ranged_values_keep_encoding else node.encoding
        text = (base64.b64encode(data) if encoding == "base64" else data).decode(errors="replace")
        fields = {
            "valuetransferencoding": encoding,
            "valuerange": f"{start}-{start + len(data) - 1}" if data else quirks.empty_range,
            "value": json.loads(text) if encoding == "json" else text,
        }
        if quirks.sparse_json:
            del fields["valuerange"]
        return fields

    def _plain(self, request, node):
        file = self._file(node).open("rb")
        size = os.fstat(file.fileno()).st_size
        reply = Reply(200, {"Content-Type": node.mimetype}, file=file, length=size)
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", request.headers.get("Range", ""))
        if wanted and any(wanted.groups()) and not self.quirks.ignores_range:
            first, last = wanted.groups()
            start = int(first) if first else max(0, size - int(last))
            end = min(size, int(last) + 1) if first and last else size
            if start >= end:
                file.close()
                raise Refusal(416, "past the end", **{"Content-Range": f"bytes */{size}"})
            file.seek(start)
            reply.status, reply.length = 206, end - start
            reply.headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
        return reply

    def _multipart(self, node):
        boundary = os.urandom(16).hex()
        parts = [(OBJECT, json.dumps(self.describe(node)).encode())]
        parts += [(node.mimetype, self._file(node).read_bytes())]
        body = b"".join(
            f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n".encode() + data + b"\r\n"
            for kind, data in parts
        )
        headers = {"Content-Type": f"{MULTIPART}; boundary={boundary}"}
        return Reply(200, headers, body + f"--{boundary}--".encode())

    @staticmethod
    def _file(node):
        if not node.file.exists():
            raise Refusal(404, "the value's file has been removed")
        return node.file


def _media_type(node):
    return CONTAINER if node.is_container else OBJECT
