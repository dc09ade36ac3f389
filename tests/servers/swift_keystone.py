"""A stand-in for Keystone v3 that hands out real tokens of a ``SwiftServer``."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

PASSWORD = {"name": "archivist", "password": "open sesame", "domain": {"id": "default"}}
PROJECT = {"project": {"name": "vault", "domain": {"id": "default"}}}
CREDENTIAL = {"id": "21dced0f", "secret": "application secret"}
REGION = "North"


@contextmanager
def keystone(swift):
    """Yield the value for OS_AUTH_URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            asked = json.loads(self.rfile.read(int(self.headers["content-length"])))["auth"]
            identity = asked["identity"]
            if self.path != "/v3/auth/tokens":
                return self.send_error(404)
            by_password = identity.get("password") == {"user": PASSWORD}
            if not (
                asked.get("scope") == PROJECT
                if by_password
                else identity.get("application_credential") == CREDENTIAL
            ):
                return self.send_error(401)
            url, token = swift.login()
            endpoints = [
                {"interface": "internal", "region_id": REGION, "url": f"{swift.url}/v1/AUTH_no"},
                {"interface": "public", "region_id": REGION, "url": url},
            ]
            catalog = [{"type": "object-store", "name": "swift", "endpoints": endpoints}]
            body = {"token": {"expires_at": "2999-01-01T00:00:00Z", "catalog": catalog}}
            self.send_response(201)
            self.send_header("Content-Type", "application/json")
            self.send_header("X-Subject-Token", token)
            self.end_headers()
            return self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
