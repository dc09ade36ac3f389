"""What every service shares, seen by clients on loopback."""

import asyncio
import base64
import http.client
import json
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, closing
from urllib.parse import urlsplit

import click
import pytest
import trustme
from click.testing import CliRunner
from cryptography.hazmat.primitives import serialization
from starlette.applications import Starlette
from starlette.responses import JSONResponse, PlainTextResponse, StreamingResponse
from starlette.routing import Route

from sirf_core.errors import NotFound, Refused, SirfError
from sirf_service import logins, passwords
from sirf_service.manners import Manners
from sirf_service.options import serving_options
from sirf_service.serving import running
from sirf_service.settings import Address, Limits, Settings
from sirf_service.users import add_user, change_user, remove_user
from tests.support import ROOT

ANNA = "anna:sésame"
ANY_PORT = Address("127.0.0.1", 0)


def application(events):
    """Tells who sent how many bytes, and notes in ``events`` what happens to it."""

    @asynccontextmanager
    async def lifespan(_):
        events.append("started")
        yield {"greeting": "hello"}
        events.append("stopped")

    async def count(request):
        events.append("reading")
        size = len(await request.body())
        await asyncio.sleep(float(request.query_params.get("work", 0)))
        events.append("read")
        user = request.scope["user"]
        return PlainTextResponse(f"{request.state.greeting} {user and user.name} {size}")

    async def endless(_):
        async def pieces():
            while True:
                yield bytes(1 << 16)
                await asyncio.sleep(0)

        return StreamingResponse(pieces())

    async def faulty(_):
        raise KeyError("inside")

    routes = [Route("/endless", endless), Route("/faulty", faulty)]
    every = Route("/{any:path}", count, methods=["GET", "POST"])
    return Starlette(routes=[*routes, every], lifespan=lifespan)


class Service:
    def __init__(self, folder, stack):
        self.users, self.log, self.events = folder / "users.json", folder / "access.log", []
        self.stack, self.tls = stack, None
        add_user(self.users, *ANNA.split(":"))

    def start(self, limits=None, manners=None, **more):
        limits = Limits(**limits or {})
        more.setdefault("access_log", self.log)
        settings = Settings(listen=ANY_PORT, users=self.users, limits=limits, **more)
        server = self.stack.enter_context(ExitStack())
        app = running(
            application(self.events), settings, open_paths=["/open"], manners=manners or Manners()
        )
        self.url, self.stop = server.enter_context(app), server.close

    def connect(self, source="127.0.0.1"):
        address = ("127.0.0.1", urlsplit(self.url).port)
        return self.stack.enter_context(socket.create_connection(address, 5, (source, 0)))

    def begin(self, path="/", login=ANNA, headers=(), method="GET", body=b"", source="127.0.0.1"):
        """Send a request, or the beginning of one, exactly as it is given."""
        lines = [f"{method} {path} HTTP/1.1", "Host: x", *headers]
        if login:
            pair = login.encode() if isinstance(login, str) else login
            lines.append(f"Authorization: Basic {base64.b64encode(pair).decode()}")
        client = self.connect(source)
        if self.tls:
            client = self.tls.wrap_socket(client, server_hostname="127.0.0.1")
            self.stack.enter_context(client)
        client.sendall("\r\n".join([*lines, "", ""]).encode() + body)
        return client

    def ask(self, *args, **options):
        with self.begin(*args, **options) as client:
            return answer(client)

    def post(self, *headers, body=b""):
        return self.begin(method="POST", headers=headers, body=body)

    def await_event(self, event):
        wait_until(lambda: event in self.events)

    def lines(self):
        return [json.loads(line) for line in self.log.read_text("ascii").splitlines()]


def answer(client):
    with closing(http.client.HTTPResponse(client)) as response:
        response.begin()
        response.text = response.read().decode()
    return response


def wait_until(condition):
    deadline = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def chunk(size):
    return b"%x\r\n%s\r\n" % (size, bytes(size))


@pytest.fixture
def service(in_memory):
    with ExitStack() as stack:
        yield Service(in_memory, stack)


@pytest.fixture
def hashings(monkeypatch):
    """The thread of each check of a password, and the parameters of the hash."""
    seen, real = [], passwords.matches

    def matches(stored, password):
        seen.append((threading.current_thread().name.partition("_")[0], stored.rsplit("$", 2)[0]))
        return real(stored, password)

    monkeypatch.setattr(passwords, "matches", matches)
    return seen


@pytest.fixture
def certificate(in_memory):
    authority, client = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(client)
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(cert := in_memory / "cert.pem")
    issued.private_key_pem.write_to_path(key := in_memory / "key.pem")
    return {"tls_cert": cert, "tls_key": key}, client


def test_who_gets_in(service, capsys):
    service.start()
    assert capsys.readouterr().err == f"listening on {service.url}\n"
    assert service.ask().text == service.ask(login=ANNA.encode("latin-1")).text == "hello anna 0"
    assert service.ask("/open", None).text == "hello None 0"
    assert json.loads(service.ask("/health", None).text) == {"status": "ok"}
    assert service.ask("/health", None, method="POST").status == 405
    service.events.clear()
    for refused in (
        service.ask(login=None),
        service.ask("/open/../x", None),
        service.ask(login="anna"),
        service.ask(login="anna:"),
        service.ask(login=None, headers=["Authorization: Basic é"]),
        service.ask(login=None, headers=["Authorization: Bearer YTpi"]),
    ):
        assert refused.status == 401
        assert refused.headers["WWW-Authenticate"].startswith('Basic realm="sirf"')
    assert not service.events


def test_an_unknown_user_costs_and_gets_the_same_as_a_wrong_password(service, hashings):
    service.start()
    wrong, unknown = service.ask(login="anna:x"), service.ask(login="bo:x")
    del wrong.headers["Date"], unknown.headers["Date"]
    assert (wrong.text, wrong.headers.items()) == (unknown.text, unknown.headers.items())
    assert hashings == [("argon2", "$argon2id$v=19$m=19456,t=2,p=1")] * 2


def test_a_login_is_remembered_briefly_and_follows_the_file(service, hashings, monkeypatch, caplog):
    service.start()
    clients = [service.begin() for _ in range(16)]
    assert ({answer(client).status for client in clients}, len(hashings)) == ({200}, 1)
    assert service.ask(login="anna:x").status == 401
    change_user(service.users, "anna", password="new")
    monkeypatch.setattr(logins, "_REMEMBERED", 0)
    hashings.clear()
    assert [service.ask(login=each).status for each in (ANNA, *["anna:new"] * 2)] == [401, 200, 200]
    assert len(hashings) == 3

    sound = service.users.read_bytes()
    service.users.write_bytes(sound[:-9])
    assert service.ask(login="anna:new").status == service.ask("/health").status == 503
    assert caplog.text.count("nobody can log in") == 1
    service.users.write_bytes(sound)
    assert service.ask(login="anna:new").status == 200
    remove_user(service.users, "anna")
    assert service.ask(login="anna:new").status == 401


def test_failed_logins_lock_out_only_their_own_address(service, hashings):
    service.start({"max_failed_logins": 2})
    assert service.ask().status == 200
    together = [service.begin(login=f"anna:{number}") for number in range(8)]
    assert sorted(answer(client).status for client in together) == [401] * 2 + [429] * 6
    locked = service.ask(headers=["X-Forwarded-For: 127.0.0.9"])
    assert (locked.status, len(hashings)) == (429, 3)
    assert 290 < int(locked.headers["Retry-After"]) <= 300
    assert service.ask(source="127.0.0.2").status == 200


def test_hashing_holds_up_nothing_else_and_its_queue_is_bounded(service, monkeypatch):
    service.start()
    assert service.ask().status == 200
    begun, release = [], threading.Event()
    monkeypatch.setattr(logins, "_MOST_WAITING", 3)
    monkeypatch.setattr(passwords, "matches", lambda *_: begun.append(1) or not release.wait(9))
    waiting = [service.begin(login="anna:x", source=f"127.0.0.{n}") for n in (2, 3, 4)]
    wait_until(lambda: len(begun) == 2)
    assert service.ask().status == 200
    assert service.ask(login="anna:x").status == 503
    assert len(begun) == 2
    release.set()
    assert [answer(client).status for client in waiting] == [401] * 3


def test_only_a_trusted_proxy_may_name_the_client(service):
    service.start({"max_failed_logins": 1}, trusted_proxies=("127.0.0.2",))
    for source in ("127.0.0.2", "127.0.0.3"):
        service.ask(login="anna:x", headers=["X-Forwarded-For: 127.0.0.8"], source=source)
    assert service.ask(headers=["X-Forwarded-For: 127.0.0.9"], source="127.0.0.2").status == 200
    service.stop()
    assert [line["address"] for line in service.lines()] == ["127.0.0.8", "127.0.0.3", "127.0.0.9"]


def test_a_body_that_is_too_large(service, caplog):
    service.start({"max_body": 1000})
    assert answer(service.post("Content-Length: 1001", "Expect: 100-continue")).status == 413
    assert answer(service.post("Content-Length: 9000000", body=bytes(9_000_000))).status == 413
    assert service.events == ["started"]
    client = service.post("Transfer-Encoding: chunked", body=chunk(600))
    service.await_event("reading")
    client.sendall(chunk(401))
    refused = answer(client)
    assert (refused.status, refused.text) == (413, "The request is larger than 1000 bytes.\n")
    assert "read" not in service.events and not caplog.text
    fits = service.post("Transfer-Encoding: chunked", body=chunk(600) + chunk(400) + chunk(0))
    assert answer(fits).text == "hello anna 1000"


def test_the_default_lets_a_gibibyte_in_as_base64_with_line_ends():
    assert Limits().max_body > (1 << 30) * 4 / 3 * 66 / 64 + (1 << 20)


def test_a_body_that_is_too_slow(service):
    service.start({"idle_time": 0.3, "body_time": 0.5, "header_time": 0.5})
    working = service.begin("/?work=0.7")
    stalled, trickling = service.post("Content-Length: 9"), service.post("Content-Length: 9")
    for _ in range(9):
        time.sleep(0.1)
        trickling.sendall(b"x")
    assert [answer(each).status for each in (stalled, trickling, working)] == [408, 408, 200]
    assert service.events.count("read") == 1


def test_headers_that_are_too_slow_or_too_large(service):
    service.start({"header_time": 0.3})
    silent, partial, kept = service.connect(), service.connect(), service.begin()
    assert answer(kept).status == 200
    for client in (partial, kept):
        client.sendall(b"GET /health HTTP/1.1\r\nHost:")
    assert [client.recv(99) for client in (silent, partial, kept)] == [b""] * 3
    large = service.connect()
    large.sendall(b"GET /" + b"x" * 20_000)
    assert answer(large).status == 400


def test_a_client_that_stops_reading_is_dropped(service):
    service.start({"idle_time": 0.3})
    service.begin("/endless")
    wait_until(service.lines)
    assert service.lines()[0]["sent"] > 0


def test_connections_are_limited_and_one_address_gets_half(service):
    service.start({"max_connections": 2})
    first = service.connect()
    assert service.connect().recv(1) == b""
    service.connect("127.0.0.2")
    queued = service.begin("/health", source="127.0.0.3")
    queued.settimeout(0.2)
    with pytest.raises(TimeoutError):
        queued.recv(1)
    first.close()
    queued.settimeout(5)
    assert answer(queued).status == 200


def test_the_access_log(service, caplog):
    service.start()
    answer(service.post("Content-Length: 3", body=b"abc"))
    service.ask('/a%0A{"user":"bo"}\\?password=secret', "secret:secret")
    service.ask("http://anna:secret@x/path", None)
    assert service.ask("/faulty").text == "Internal Server Error"
    service.post("Content-Length: 3").close()
    wait_until(lambda: len(service.lines()) == 5)
    first, *_ = lines = service.lines()
    assert [(line["user"], line["path"], line["status"]) for line in lines] == [
        ("anna", "/", 200),
        (None, '/a%0A{"user":"bo"}\\', 401),
        (None, "//x/path", 401),
        ("anna", "/faulty", 500),
        ("anna", "/", 499),
    ]
    assert (first["address"], first["received"], first["sent"]) == ("127.0.0.1", 3, 12)
    assert first["time"].endswith("Z") and first["seconds"] > 0
    assert "secret" not in service.log.read_text() and not service.log.stat().st_mode & 0o077
    assert "GET /faulty failed: KeyError('inside')" in caplog.text

    service.log.rename(service.log.with_suffix(".1"))
    service.log.mkdir()
    assert [service.ask().status for _ in range(3)] == [200] * 3
    service.log.rmdir()
    service.ask("/after")
    service.stop()
    assert service.lines()[-1]["path"] == "/after"
    assert caplog.text.count("not being logged") == 1


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion")
def test_tls(service, certificate):
    files, service.tls = certificate
    service.start({"header_time": 0.5}, **files)
    assert service.url.startswith("https://")
    silent = service.connect()
    service.tls.maximum_version = ssl.TLSVersion.TLSv1_2
    assert service.ask().text == "hello anna 0"
    service.tls.minimum_version = service.tls.maximum_version = ssl.TLSVersion.TLSv1_1
    service.tls.set_ciphers("ALL:@SECLEVEL=0")
    with pytest.raises(ssl.SSLError, match=r"EOF|PROTOCOL_VERSION"):
        service.ask()
    assert silent.recv(1) == b""


def test_a_stop_waits_for_requests_but_not_for_idle_clients(service, certificate):
    files, service.tls = certificate
    service.start(**files)
    assert answer(service.begin("/health")).status == 200
    service.connect()
    busy, began = service.begin("/?work=0.4"), time.monotonic()
    service.await_event("reading")
    with ThreadPoolExecutor() as thread:
        thread.submit(service.stop)
        with busy:
            assert answer(busy).text == "hello anna 0"
    assert service.events == ["started", "reading", "read", "stopped"]
    assert time.monotonic() - began < 5


def test_a_service_may_word_the_refusals(service):
    def in_json(status, reason, headers):
        return JSONResponse({"why": reason}, status, headers)

    service.start({"max_body": 10}, Manners(refusals=in_json))
    stranger, too_large = service.ask(login=None), answer(service.post("Content-Length: 11"))
    assert stranger.status == 401 and "password" in json.loads(stranger.text)["why"]
    assert stranger.headers["WWW-Authenticate"].startswith("Basic")
    assert (too_large.status, too_large.headers["Content-Type"]) == (413, "application/json")
    assert json.loads(too_large.text) == {"why": "The request is larger than 10 bytes."}


def test_a_service_may_ask_for_a_log_with_the_queries_of_its_users(service):
    service.start(manners=Manners(access_log=service.log, log_queries=True), access_log=None)
    service.ask("/a?q=title%3Ax")
    service.ask("/b?password=secret", None)
    service.stop()
    assert [(line["path"], line["query"]) for line in service.lines()] == [
        ("/a", "q=title%3Ax"),
        ("/b", None),
    ]


def test_the_operators_log_goes_before_the_services(service, tmp_path):
    service.start(manners=Manners(access_log=tmp_path / "other.log"))
    service.ask("/a?q=x")
    service.stop()
    (line,) = service.lines()
    assert "query" not in line and not (tmp_path / "other.log").exists()


def test_a_stop_waits_only_so_long(service, caplog):
    service.start({"stop_time": 0.1})
    service.begin("/?work=99")
    service.await_event("reading")
    service.stop()
    assert service.events == ["started", "reading", "stopped"]
    assert "cut off by the stop" in caplog.text


def test_an_application_that_cannot_start_gives_its_own_error(service, capsys):
    @asynccontextmanager
    async def lifespan(_):
        raise NotFound("no container")
        yield

    settings = Settings(listen=ANY_PORT, users=service.users)
    with pytest.raises(NotFound, match="no container"):
        service.stack.enter_context(running(Starlette(lifespan=lifespan), settings))
    assert not capsys.readouterr().err


def test_a_port_in_use(service):
    with socket.create_server(ANY_PORT) as other:
        settings = Settings(listen=Address(*other.getsockname()), users=service.users)
        with pytest.raises(Refused, match=f"{settings.listen}: the port is in use"):
            service.stack.enter_context(running(Starlette(), settings))


@click.command()
@click.argument("word")
@serving_options
def only_settings(word, settings):
    return word, settings


def parse(service, *options):
    arguments = ["word", "--users", *map(str, (service.users, *options))]
    done = CliRunner().invoke(
        only_settings, arguments, catch_exceptions=False, standalone_mode=False
    )
    return done.return_value[1]


def test_the_options(service):
    assert parse(service) == Settings(listen=Address("127.0.0.1", 8080), users=service.users)
    given = parse(service, "--listen", "[::1]:0", "--max-body", "1M", "--body-time", "2min")
    assert (str(given.listen), given.limits) == ("[::1]:0", Limits(max_body=1 << 20, body_time=120))
    for option in ("--listen 8080", "--listen x:65536", "--idle-time 5", "--trusted-proxy *"):
        with pytest.raises(click.BadParameter):
            parse(service, *option.split())
    with pytest.raises(Refused, match="--max-connections must be more than 0"):
        parse(service, "--max-connections", 0)
    page = (ROOT / "docs/services.md").read_text()
    assert all(f"| `{option.opts[0]}" in page for option in only_settings.params[1:])


def test_plain_http_beyond_loopback_must_be_asked_for(service, certificate):
    """The command here binds nothing."""
    files = ["--tls-cert", certificate[0]["tls_cert"], "--tls-key", certificate[0]["tls_key"]]
    for address in ("0.0.0.0:0", "[::]:0", "0:0"):
        with pytest.raises(Refused, match="--allow-plain-http"):
            parse(service, "--listen", address)
        assert parse(service, "--listen", address, "--allow-plain-http").allow_plain_http
        assert parse(service, "--listen", address, *files).tls_cert


def test_files_that_are_of_no_use(service, certificate, in_memory):
    cert, key = certificate[0].values()
    trustme.CA().private_key_pem.write_to_path(other := in_memory / "other.pem")
    (locked := in_memory / "locked.pem").write_bytes(
        serialization.load_pem_private_key(key.read_bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"x"),
        )
    )
    for message, *options in (
        ("key values mismatch", "--tls-cert", cert, "--tls-key", other),
        ("has a passphrase", "--tls-cert", cert, "--tls-key", locked),
        ("both must be PEM", "--tls-cert", service.users),
        ("absent: No such file", "--tls-cert", cert, "--tls-key", in_memory / "absent"),
        ("needs --tls-cert", "--tls-key", key),
        ("not a sound users file", "--users", cert),
        ("there is no users file", "--users", in_memory / "absent"),
    ):
        with pytest.raises(SirfError, match=message):
            parse(service, *options)
    service.log = in_memory / "absent/log"
    with pytest.raises(NotFound, match="the access log"):
        service.start()


PROGRAM = """
import click
from sirf_core.cli import app, main
from sirf_service.options import serving_options
from sirf_service.serving import serve

async def echo(scope, receive, send):
    assert scope["type"] == "http"
    body = (await receive())["body"]
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": body})

app.sirf = click.command("echo")(serving_options(lambda settings: serve(echo, settings)))
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_finishes_the_request_under_way_and_exits_0(service, number):
    options = ["--listen", "127.0.0.1:0", "--users", service.users, "--access-log", "-"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", PROGRAM, *options], **pipes) as process:
        try:
            service.url = process.stderr.readline().removeprefix("listening on ").strip()
            idle, client = (
                service.connect(),
                service.post("Content-Length: 2", "Expect: 100-continue"),
            )
            assert client.recv(99).startswith(b"HTTP/1.1 100")
            process.send_signal(number)
            assert idle.recv(1) == b""
            with pytest.raises(ConnectionRefusedError):
                service.connect()
            client.sendall(b"ok")
            assert answer(client).text == "ok"
            log, said = process.communicate(timeout=10)
            assert (process.returncode, json.loads(log)["status"], said) == (0, 200, "")
        finally:
            process.kill()
