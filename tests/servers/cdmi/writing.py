"""PUT, PATCH and DELETE."""

import base64
import binascii
import email
import json
import re
from urllib.parse import quote, unquote

from tests.servers.cdmi.messages import (
    CONTAINER,
    MULTIPART,
    OBJECT,
    Refusal,
    Reply,
    json_reply,
    selection,
    span,
)
from tests.servers.cdmi.tree import interval

_SOURCES = {"value", "copy", "move", "reference", "serialize", "deserialize", "deserializevalue"}
_PROTECTION = {"cdmi_retention_period", "cdmi_hold_id"}
_SETTABLE = _PROTECTION | {
    "cdmi_acl",
    "cdmi_data_redundancy",
    "cdmi_retention_autodelete",
    "cdmi_retention_id",
    "cdmi_value_hash",
}
_SERVER_MADE = re.compile(r"cdmi_(size|[acm]time|[am]count|owner|hash|.*_provided)")


class Writing:
    def __init__(self, tree, quirks, reading):
        self.tree, self.quirks, self.reading = tree, quirks, reading

    def write(self, request, names, slash):
        quirks, kind = self.quirks, request.content_type
        if kind == MULTIPART and quirks.multipart == "unsupported":
            raise Refusal(400, "unsupported")
        if kind in (CONTAINER, OBJECT) and slash != (kind == CONTAINER):
            raise Refusal(400, "the type and the final slash disagree")
        if kind == CONTAINER or (slash and not quirks.plain_container_put_makes_object):
            return self._container(request, names)
        if kind == OBJECT or (kind == MULTIPART and quirks.multipart == "honoured"):
            return self._json_object(request, names)
        if kind.startswith("application/cdmi-"):
            raise Refusal(400, "no such capability")
        return self._plain_object(request, names)

    def delete(self, node):
        quirks = self.quirks
        if not node.parent or (quirks.spaces and not node.parent.parent):
            raise Refusal(403, "this container is fixed")
        if node.children and quirks.refuses_recursive_delete:
            raise Refusal(409, "the container is not empty")
        if quirks.enforces_retention and any(n.is_protected(deleting=True) for n in node.walk()):
            raise Refusal(quirks.protected_status, "retained or held")
        if not quirks.ignores_delete:
            self.tree.remove(node)
        return Reply(200 if quirks.delete_always_200 else 204)

    def _place(self, request, names, *, container=False):
        """Return the parent and the present node, if this method may act on them."""
        quirks = self.quirks
        parent, node = self.tree.find(names[:-1]), self.tree.find(names)
        if not parent or not parent.is_container:
            raise Refusal(quirks.missing_parent_status, "no such parent")
        if node and node.is_container != container:
            raise Refusal(400, "the name is taken by another kind of object")
        if not node and request.method == "PATCH":
            raise Refusal(404, "nothing to update")
        if node and request.method == "PUT" and not quirks.versions and quirks.put_only_creates:
            raise Refusal(409, "it exists; use PATCH")
        if not node and quirks.spaces and len(names) == 1:
            raise Refusal(403, "the root holds spaces only")
        return parent, node

    def _container(self, request, names):
        quirks, is_json = self.quirks, request.content_type == CONTAINER
        body = b"".join(request.body)
        if body and not is_json:
            raise Refusal(400, "a container has no value")
        fields = self._fields(body) if is_json else {}
        with self.tree.lock:
            parent, node = self._place(request, names, container=True)
            status = quirks.recreating_status if node else 201
            if not node and quirks.no_containers:
                raise Refusal(400, "no such capability")
            if not node and quirks.reserved_prefix and names[-1].startswith(quirks.reserved_prefix):
                raise Refusal(400, "reserved name")
            metadata = self._metadata(request, fields, node)
            node = node or self.tree.add(parent, names[-1], children={})
            node.metadata = metadata
            if status != 201:
                return Reply(status)
            described = self.reading.describe(node) | self.reading.children(node)
            if quirks.new_children_are_a_dict:
                described["children"] = {}
            return self._created(node, CONTAINER if is_json else None, described)

    def _plain_object(self, request, names):
        quirks, tree, pieces = self.quirks, self.tree, request.body
        given = request.headers.get("Content-Type", "").lower()
        if not given and not quirks.plain_container_put_makes_object:
            raise Refusal(400, "a value needs a Content-Type")
        if quirks.no_values:
            raise Refusal(400, "data travels by other protocols")
        if quirks.values_as_text:
            pieces = [b"".join(pieces).decode(errors="replace").encode()]
        with tree.lock:
            parent, node = self._place(request, names)
            if node and quirks.keeps_old_value:
                return Reply(201)
            self._require_editable(node)
            offset, is_new = self._offset(request.headers, node), not node
            if in_place := quirks.writes_in_place or offset is not None:
                node = node or tree.add(parent, names[-1], file=tree.new_file())
                node.mimetype, node.encoding = given, "base64"
                file = node.file.open("wb" if offset is None else "r+b", buffering=0)
        if in_place:
            with file:
                tree.fill(file, pieces, offset or 0)
        else:
            received = tree.receive(pieces)
        with tree.lock:
            if not in_place:
                parent, node = self._place(request, names)
                is_new = not node
                node = self._install(parent, names[-1], node, received)
            node.mimetype = given or "application/octet-stream"
            if is_new or not quirks.plain_put_keeps_encoding:
                node.encoding = "utf-8" if "charset=utf-8" in given else "base64"
            if quirks.plain_put_wipes_metadata:
                node.metadata = {}
            self._finish(request, node)
            return self._created(node) if is_new else Reply(204)

    def _json_object(self, request, names):
        quirks, tree = self.quirks, self.tree
        fields, parts = self._envelope(request)
        if len(fields.keys() & _SOURCES) > 1:
            raise Refusal(400, "more than one source for the value")
        unknown = {"serialize", "deserialize", "deserializevalue"}
        unknown |= {"copy", "move"} if quirks.copy_and_move == "refused" else set()
        unknown |= {"valuetransferencoding"} if quirks.refuses_encoding_field else set()
        if fields.keys() & unknown or (quirks.no_values and "value" in fields):
            raise Refusal(400, "no such capability")
        with tree.lock:
            parent, node = self._place(request, names)
            if node and quirks.keeps_old_value:
                return Reply(200)
            is_new, metadata = not node, self._metadata(request, fields, node)
            if "reference" in fields:
                if node:
                    raise Refusal(409, "the name is taken")
                tree.add(parent, names[-1], reference=fields["reference"])
                return Reply(201)
            source = self._source(fields)
            like = source or node
            default = like.encoding if like else "base64" if parts else "utf-8"
            encoding = fields.get("valuetransferencoding", default)
            if source:
                parts = [(None, source.file.read_bytes())]
                if "metadata" not in fields:
                    metadata = {n: v for n, v in source.metadata.items() if n not in _PROTECTION}
            elif "value" in fields:
                wanted = dict(selection(request, quirks)).get("value")
                data = self._decode(fields["value"], "base64" if wanted else encoding)
                parts = [(span(wanted)[0] if wanted else None, data)]
            elif not parts and (is_new or quirks.update_replaces_all):
                parts = [(None, b"")]
            if parts:
                self._require_editable(node)
                value = bytearray(node.file.read_bytes() if node else b"")
                for offset, data in parts:
                    if offset is None:
                        value = bytearray(data)
                    else:
                        value.extend(bytes(max(0, offset - len(value))))
                        value[offset : offset + len(data)] = data
                received = tree.receive([value])
                if source and "move" in fields:
                    self.delete(source)
                node = self._install(parent, names[-1], node, received)
                if source and "move" in fields:
                    del tree.by_id[node.id]
                    node.id, tree.by_id[source.id] = source.id, node
            rehash = metadata.get("cdmi_value_hash") != node.metadata.get("cdmi_value_hash")
            node.metadata, node.encoding = metadata, encoding
            node.mimetype = fields.get("mimetype", (like or node).mimetype).lower()
            if parts or rehash:
                self._finish(request, node)
            if not is_new:
                return Reply(204)
            echo = {"value": self.reading.value(node)["value"]} if quirks.echoes_value else {}
            return self._created(node, OBJECT, self.reading.describe(node) | echo)

    def _envelope(self, request):
        """Return the JSON fields, and the (offset, bytes) of any further parts."""
        body = b"".join(request.body)
        if request.content_type != MULTIPART:
            return self._fields(body), []
        head = f"Content-Type: {request.headers['Content-Type']}\r\n\r\n".encode()
        message = email.message_from_bytes(head + body)
        if not message.is_multipart():
            raise Refusal(400, "malformed multipart body")
        first, *rest = message.get_payload()
        parts = [(self._offset(part, True), part.get_payload(decode=True)) for part in rest]
        return self._fields(first.get_payload(decode=True)), parts

    def _fields(self, body):
        try:
            if isinstance(fields := json.loads(body.decode()), dict):
                return fields
        except ValueError:
            pass
        raise Refusal(self.quirks.malformed_json_status, "malformed JSON")

    def _source(self, fields):
        uri = fields.get("copy") or fields.get("move")
        if not uri or self.quirks.copy_and_move == "empty":
            return None
        source = self.tree.find(unquote(uri).removeprefix(self.quirks.root).split("/"))
        if not source or not source.file:
            raise Refusal(400, "no such source")
        return source

    def _decode(self, value, encoding):
        limit = self.quirks.json_value_limit
        if encoding == "json" and not self.quirks.versions:
            return json.dumps(value).encode()
        if not isinstance(value, str) or encoding not in ("utf-8", "base64"):
            raise Refusal(400, "unknown encoding")
        if limit and len(value) > limit:
            raise Refusal(400, "the value is too long for JSON")
        try:
            return value.encode() if encoding == "utf-8" else base64.b64decode(value, validate=True)
        except binascii.Error:
            raise Refusal(400, "malformed base64") from None

    def _offset(self, headers, exists):
        rule, given = self.quirks.content_range, headers.get("Content-Range")
        if not given or rule == "ignored" or (rule == "ignored on create" and not exists):
            return None
        return span(given.removeprefix("bytes ").partition("/")[0])[0]

    def _install(self, parent, name, node, file):
        if not node:
            return self.tree.add(parent, name, file=file)
        file.replace(node.file)
        return node

    def _require_editable(self, node):
        if node and self.quirks.fixed_values:
            raise Refusal(400, "no such capability")
        if node and self.quirks.enforces_retention and node.is_protected(deleting=False):
            raise Refusal(self.quirks.protected_status, "retained or held")

    def _finish(self, request, node):
        partial = request.headers.get("X-CDMI-Partial") == "true"
        node.status = "Processing" if partial and not self.quirks.ignores_partial else "Complete"
        self.tree.touch(node)

    def _created(self, node, media_type=None, described=None):
        if set(node.name) & set(self.quirks.refuses_but_stores):
            raise Refusal(400, "illegal character in path")
        reply = json_reply(201, media_type, described) if media_type else Reply(201)
        if self.quirks.busy_polls:
            node.busy = self.quirks.busy_polls
            reply = Reply(202, {"Location": self.quirks.root + quote(node.path)})
        return reply

    def _metadata(self, request, fields, node):
        """Return what a node's metadata is to become."""
        quirks, old = self.quirks, node.metadata if node else {}
        named = [name for field, name in selection(request, quirks) if field == "metadata" and name]
        given = fields.get("metadata", {} if named or quirks.update_replaces_all else old)
        if not isinstance(given, dict):
            raise Refusal(400, "metadata must be an object")
        if named and node and not quirks.update_replaces_all:
            kept = {name: value for name, value in old.items() if name not in named}
            given = kept | {name: given[name] for name in named if name in given}
        new = {}
        for name, value in given.items():
            allowed = str if quirks.refuses_nested_metadata else (str, list, dict)
            if not isinstance(value, allowed):
                raise Refusal(400, "metadata of that type is not allowed")
            dropped = quirks.drops_system_metadata and name != "cdmi_acl"
            if name.startswith("cdmi_") and (dropped or _SERVER_MADE.fullmatch(name)):
                continue
            if name.startswith("cdmi_") and name not in _SETTABLE:
                raise Refusal(400, "reserved metadata name")
            new[name] = value
        sizes = [len(n) + len(str(v)) for n, v in new.items() if not n.startswith("cdmi_")]
        found = len(sizes), max(sizes, default=0), sum(sizes)
        if any(n > limit for n, limit in zip(found, quirks.metadata_limits, strict=True)):
            raise Refusal(400, "too much metadata")
        if quirks.enforces_retention:
            _check_protection(node, old, new)
        return new


def _check_protection(node, old, new):
    period, holds = new.get("cdmi_retention_period"), new.get("cdmi_hold_id", [])
    end = interval(period)[1] if period else None
    if not isinstance(holds, list):
        raise Refusal(400, "holds are an array")
    if node and node.is_protected(deleting=False):
        before = old.get("cdmi_retention_period")
        shortened = before and (not end or end < interval(before)[1])
        edited = any(old.get(name) != new.get(name) for name in (old | new).keys() - _PROTECTION)
        if shortened or edited or not set(old.get("cdmi_hold_id", [])) <= set(holds):
            raise Refusal(403, "retained or held")
