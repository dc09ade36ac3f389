"""Takes a request through version negotiation to the object it names."""

from urllib.parse import unquote

from tests.servers.cdmi.messages import VERSION, Refusal, Reply, page
from tests.servers.cdmi.reading import Reading
from tests.servers.cdmi.tree import Tree
from tests.servers.cdmi.writing import Writing


class Service:
    def __init__(self, folder, quirks):
        self.quirks, self.tree = quirks, Tree(folder, quirks)
        self._reading = Reading(self.tree, quirks)
        self._writing = Writing(self.tree, quirks, self._reading)

    def answer(self, request):
        quirks, version = self.quirks, None
        try:
            if not request.path.startswith(quirks.root):
                return page(404, "Not found")
            if request.method not in quirks.methods:
                raise Refusal(quirks.other_method_status, "no such method")
            version = self._negotiate(request)
            reply = self._route(request)
        except Refusal as refusal:
            if refusal.reason == "unsupported" and quirks.unsupported_gets_html:
                return page(200, "Unsupported request")
            reply = Reply(refusal.status, refusal.headers, refusal.reason.encode())
            if quirks.reason_in_etag and refusal.status == 400:
                reply = Reply(400, {"ETag": f'"{refusal.reason}"'})
        if quirks.volunteers_version:
            described = request.method != "PUT" or (request.is_cdmi and reply.body)
            if reply.status < 300 and described and "/cdmi_capabilities" not in request.path:
                reply.headers[VERSION] = quirks.versions[0]
        elif version:
            reply.headers[VERSION] = version
        return reply

    def _negotiate(self, request):
        quirks, offered = self.quirks, request.headers.get(VERSION)
        if quirks.ignores_version or (offered is None and not request.is_cdmi):
            return None
        if not quirks.versions:
            if offered is not None:
                raise Refusal(400, "2.0 has no version header")
            return None
        if offered is None:
            if (status := quirks.unversioned_capabilities_status) != 400:
                raise Refusal(status, "not found")
            raise Refusal(400, "no version", **{VERSION: ", ".join(quirks.versions)})
        for version in quirks.versions:
            if version in map(str.strip, offered.split(",")):
                return version
        raise Refusal(400, "unsupported")

    def _route(self, request):
        quirks, slash = self.quirks, request.path.endswith("/")
        below = request.path.removeprefix(quirks.root).removesuffix("/")
        names = [unquote(name) for name in below.split("/")] if below else []
        if any(name in ("", ".", "..") or "/" in name or "?" in name for name in names):
            raise Refusal(400, "illegal name")
        if quirks.refuses_chunked and "Transfer-Encoding" in request.headers:
            raise Refusal(411, "length required")
        reading = request.method in ("GET", "HEAD")
        if names[:1] == ["cdmi_capabilities"] and reading:
            return self._reading.capabilities(request, names[1:], slash)
        with self.tree.lock:
            if names[:1] == ["cdmi_objectid"] and len(names) > 1:
                names = self._by_id(names[1]) + names[2:]
            node = self.tree.find(names)
            if node and node.reference and request.method != "DELETE":
                raise Refusal(302, "reference", Location=node.reference)
            if node and node.is_container != slash and quirks.wrong_slash_status:
                if slash and quirks.wrong_slash_status == 301:
                    node = None
                else:
                    right = request.path.removesuffix("/") + "/" * node.is_container
                    raise Refusal(quirks.wrong_slash_status, "slash", Location=right)
            if request.method == "DELETE":
                if slash and names and quirks.reserved_prefix and names[-1].startswith("cdmi_"):
                    raise Refusal(400, "reserved name")
                if node:
                    return self._writing.delete(node)
                raise Refusal(200 if quirks.delete_always_200 else 404, "")
            if reading:
                if not node:
                    raise Refusal(404, "no such object")
                return self._reading.get(request, node)
        return self._writing.write(request, names, slash)

    def _by_id(self, given):
        node = self.tree.by_id.get(given.upper()) or self.tree.by_id.get(given.lower())
        if self.quirks.by_id_status or not node:
            raise Refusal(self.quirks.by_id_status or 404, "no object by that identifier")
        return [name for name in node.path.split("/") if name]
