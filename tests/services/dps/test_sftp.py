"""The installed command, with OpenSSH's own client."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import tarfile
import zipfile

import pytest
import requests
from lxml import etree

import sirf_core
from sirf_dps.ingest.findings import Step
from sirf_service.users import change_user, remove_user
from tests.servers.dps_server import DpsServer
from tests.services.dps.desk import eventually, reports_in
from tests.services.dps.sips import CONTRACT, FILES, contents, pack
from tests.support import need, shared, sirf

QUICK = ("--settle-time", "0.05s")


@pytest.fixture(scope="module", autouse=True)
def openssh():
    need(shutil.which("sftp"), "OpenSSH's sftp is not installed")


@pytest.fixture(scope="module")
def server(tmp_path_factory, signer, openssh):
    server = DpsServer(tmp_path_factory.mktemp("dps"), *QUICK)
    for name in ("anna", "ben"):
        server.add_user(name, signer)
    with server:
        yield server
    assert server.process.returncode == 0
    assert "Traceback" not in server.log.read_text()


def run(server, *commands, user="anna"):
    done = server.sftp(user, *commands)
    assert done.returncode == 0, done.stderr
    return [line for line in done.stdout.splitlines() if not line.startswith("sftp>")]


def report_of(server, transfer):
    (report,) = eventually(lambda: reports_in(server.home("anna"), transfer))
    return report


def logged(server):
    return [json.loads(line) for line in (server.work / "sftp.log").read_text().splitlines()]


def let_ingest_look(server, tmp_path):
    """Return when ingest has dealt with a file that was sent after all the others."""
    (later := tmp_path / f"later-{os.urandom(4).hex()}").touch()
    run(server, f"put {later} transfer/")
    report_of(server, later.name)


def begin_upload(server, sip):
    """Return a client that has sent a part of a file, and is slowly sending more."""
    command = server.sftp_command("anna", "-b", "-", "-l", "400", "-B", "4096", "-R", "1")
    client = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
    with client.stdin:
        client.stdin.write(f"put {sip} transfer/\n".encode())
    arriving = server.home("anna") / "transfer" / sip.name
    eventually(lambda: arriving.exists() and arriving.stat().st_size)
    return client


def test_a_sip_goes_in_and_its_reports_come_out(server, signer, tmp_path):
    sip = pack(tmp_path / "letters.zip", contents(signer))
    assert run(server, "ls -1") == ["accepted", "disseminated", "rejected", "transfer"]
    run(server, f"put -p {sip} /transfer/")
    report = report_of(server, sip.name)
    run(server, f"get accepted/*/{sip.name}/* {tmp_path}", f"rm accepted/*/{sip.name}/*")
    assert (tmp_path / report.path.name).read_bytes().startswith(b"<?xml")
    assert not os.listdir(report.path.parent)
    put = next(
        line for line in logged(server) if line["command"] == "put" and sip.name in line["path"]
    )
    assert re.fullmatch(r"[\d-]+T[\d:.]+Z", put.pop("time"))
    assert put == {
        "address": "127.0.0.1",
        "user": "anna",
        "command": "put",
        "result": "ok",
        "path": "/transfer/letters.zip",
        "received": sip.stat().st_size,
    }
    sent = {
        line["path"].rpartition("/")[2]: line["sent"]
        for line in logged(server)
        if line["command"] == "get"
    }
    assert sent[report.path.name] == (tmp_path / report.path.name).stat().st_size


def test_what_was_sent_can_be_found_and_fetched_again(server, signer, tmp_path):
    sip = pack(tmp_path / "round.tar", contents(signer, objid="round-trip"))
    run(server, f"put {sip} transfer/")
    (aip,) = report_of(server, sip.name).ids("aip")
    api, login = f"{server.url}/api/2.0/{CONTRACT}", ("anna", "secret")
    found = requests.get(f"{api}/search?q=OBJID:round-trip", auth=login).json()["data"]["results"]
    assert [result["id"] for result in found] == [aip]
    requests.post(f"{api}/preserved/{aip}/disseminate", auth=login).raise_for_status()
    (dip,) = eventually(lambda: run(server, "ls -1 disseminated"))
    run(server, f"get {dip} {tmp_path}/dip.zip", f"rm {dip}")
    with zipfile.ZipFile(tmp_path / "dip.zip") as zipped:
        assert {path: zipped.read(path) for path in FILES} == FILES


def test_a_dip_goes_out_of_sight_with_its_contract(server, signer, tmp_path):
    server.add_user("cara", signer)
    sip = pack(tmp_path / "withdrawn.tar", contents(signer, objid="withdrawn"))
    run(server, f"put {sip} transfer/")
    (aip,) = report_of(server, sip.name).ids("aip")
    order = f"{server.url}/api/2.0/{CONTRACT}/preserved/{aip}/disseminate"
    requests.post(order, auth=("cara", "secret")).raise_for_status()
    (dip,) = eventually(lambda: run(server, "ls -1 disseminated", user="cara"))
    change_user(server.users, "cara", contracts=["another"])
    tries = (f"-get {dip} {tmp_path}/dip", f"-rm {dip}", "ls -1 disseminated")
    assert run(server, *tries, user="cara") == [] and not (tmp_path / "dip").exists()
    change_user(server.users, "cara", contracts=[CONTRACT])
    run(server, f"get {dip} {tmp_path}/dip", user="cara")


def test_scp_can_send_a_sip(server, signer, tmp_path):
    sip = pack(tmp_path / "copied.tar", contents(signer))
    _, *options, host = server.sftp_command("anna")
    subprocess.run(["scp", "-s", *options, sip, f"{host}:transfer/"], check=True)
    assert report_of(server, sip.name).verdict == "accepted"


@pytest.mark.parametrize("ending", [".part", ".incomplete"])
def test_an_unfinished_name_is_left_alone_until_it_is_renamed(server, signer, tmp_path, ending):
    sip = pack(tmp_path / f"was{ending}.tar", contents(signer))
    run(server, f"put {sip} transfer/a.tar{ending}")
    let_ingest_look(server, tmp_path)
    run(server, f"rename transfer/a.tar{ending} transfer/{sip.name}")
    assert report_of(server, sip.name).verdict == "accepted"


def test_an_upload_that_broke_off_waits_to_be_completed(server, signer, tmp_path):
    sip = pack(tmp_path / "broken.tar", contents(signer, {"a": os.urandom(3 << 20)}))
    client = begin_upload(server, sip)
    let_ingest_look(server, tmp_path)
    client.kill()
    client.wait()
    eventually(lambda: any(line.get("result") == "broken off" for line in logged(server)))
    let_ingest_look(server, tmp_path)
    assert not reports_in(server.home("anna"), sip.name)
    run(server, f"reput {sip} transfer/{sip.name}")
    assert report_of(server, sip.name).verdict == "accepted"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_connection_that_hangs_cannot_spoil_what_is_sent_again(server, signer, tmp_path):
    import asyncssh

    whole = pack(tmp_path / "again.tar", contents(signer)).read_bytes()

    async def send_twice():
        keys, hosts = [str(server.folder / "anna-ssh")], str(server.folder / "known_hosts")
        options = {"client_keys": keys, "known_hosts": hosts, "config": None, "agent_path": None}
        async with asyncssh.connect(
            "127.0.0.1", server.sftp_port, username="anna", **options
        ) as ssh:
            for refused in (ssh.run("true"), ssh.create_process()):
                with pytest.raises(asyncssh.ChannelOpenError):
                    await refused
            sftp = await ssh.start_sftp_client()
            old = await sftp.open("transfer/again.tar", "wb")
            new = await sftp.open("transfer/again.tar", "wb")
            await new.write(whole)
            with pytest.raises(asyncssh.SFTPFailure, match="being sent again"):
                await old.write(b"stale" * 200)
            with pytest.raises(asyncssh.SFTPFailure, match="not received in full"):
                await old.close()
            await sftp.rename("transfer/again.tar", "transfer/renamed.tar")
            let_ingest_look(server, tmp_path)
            await new.close()

    asyncio.run(send_twice())
    assert report_of(server, "renamed.tar").verdict == "accepted"


def test_a_user_is_confined_to_their_own_folders(server, tmp_path):
    (file := tmp_path / "file").write_text("mine")
    run(server, f"put {file} transfer/private.part")
    run(server, f"put {file} transfer/own.part", user="ben")
    before = set(server.work.rglob("*"))
    refused = [
        *(f"get {path} {tmp_path}/got" for path in ("../anna/transfer/private.part", server.users)),
        f"get ../../keys/ssh_host_key {tmp_path}/got",
        *(f"put {file} {path}" for path in ("new", "accepted/", "disseminated/", "../anna/new")),
        "rename transfer/own.part rejected/own",
        "rename transfer elsewhere",
        "rmdir accepted",
        "mkdir transfer/folder",
        "symlink ../../anna transfer/link",
        "ln transfer/own.part transfer/link",
        "chmod 777 accepted",
    ]
    done = server.sftp("ben", *(f"-{command}" for command in refused), "cd ../..", "pwd")
    assert len(done.stderr.splitlines()) == len(refused), done.stderr
    assert done.stdout.endswith("directory: /\n")
    assert set(server.work.rglob("*")) == before
    assert not (tmp_path / "got").exists()


def test_only_a_key_of_the_account_logs_in_and_only_while_it_is_there(server, signer):
    for user in ("anna", "nobody"):
        assert "Permission denied" in server.sftp(user, "ls", key_of="ben").stderr
    server.add_user("carl", signer)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(server.sftp_command("carl", "-b", "-"), text=True, **pipes) as client:
        eventually(lambda: any(line["user"] == "carl" for line in logged(server)))
        change_user(server.users, "carl", ssh_keys=[server.folder / "ben-ssh.pub"])
        assert "Permission denied" in client.communicate("ls\n")[1]
    assert server.sftp("carl", "ls", key_of="ben").returncode == 0
    remove_user(server.users, "carl")
    assert "Permission denied" in server.sftp("carl", "ls", key_of="ben").stderr


def test_a_start_that_cannot_work_says_why(server, tmp_path):
    def start(*options, box=tmp_path / "box", work=tmp_path / "work", port=0):
        usual = ("--users", server.users, "--listen", "127.0.0.1:0", "--sftp", f"127.0.0.1:{port}")
        return sirf("serve", "dps", box, "--work", work, *usual, *options, code=2).stderr

    assert "another service is using" in start(work=server.work)
    assert "the port is in use" in start(port=server.sftp_port)
    assert "there is no program absent-scan" in start("--virus-check", "absent-scan -r")
    assert "--keep-reports must be more than 0" in start("--keep-reports", "0")
    assert not (tmp_path / "box").exists()
    assert "one thread" in start(box=f"ltfs-image:{tmp_path}/tape")
    assert not (tmp_path / "tape").exists()


def test_a_kill_and_a_stop_each_leave_work_that_the_next_start_finishes(signer, tmp_path):
    scanning, free = tmp_path / "scanning", tmp_path / "free"
    wait = f"touch {scanning}; while [ ! -e {free} ] && kill -0 $PPID; do sleep 0.05; done"
    server = DpsServer(tmp_path, *QUICK, "--virus-check", f"sh -c '{wait}'")
    server.add_user("anna", signer)
    whole = pack(tmp_path / "whole.tar", contents(signer))
    cut = pack(tmp_path / "cut.tar", contents(signer, {"a": os.urandom(3 << 20)}))
    with server:
        host_key = (server.work / "keys/ssh_host_key.pub").read_text()
        run(server, f"put {whole} transfer/")
        eventually(scanning.exists)
        client = begin_upload(server, cut)
        server.kill()
        client.wait()
    scanning.unlink()
    with server:
        eventually(scanning.exists)
    assert (server.process.returncode, reports_in(server.home("anna"))) == (0, [])
    free.touch()
    with server:
        assert report_of(server, whole.name).verdict == "accepted"
        let_ingest_look(server, tmp_path)
        assert run(server, "ls -1 transfer") == ["transfer/cut.tar"]
    assert (server.work / "keys/ssh_host_key.pub").read_text() == host_key
    assert len(list(sirf_core.ls(server.box, "dps/*/records/*/*.json"))) == 1
    assert sirf_core.verify(server.box).exit_code == 0


def test_the_sample_sips_get_their_verdicts(signer, tmp_path):
    data = shared("data/dps")
    samples = json.loads((data / "sips/verdicts.json").read_text())
    server = DpsServer(tmp_path, *QUICK, "--schemas", data / "schemas")
    server.add_user("anna", signer, contracts=[sample["contract"] for sample in samples])
    theirs = [tmp_path / "anna-cert.pem", data / "sample-signer.pem"]
    change_user(server.users, "anna", sip_certs=theirs)
    (ready := tmp_path / "ready").mkdir()
    for sample in samples:
        with tarfile.open(data / "sips" / sample["file"]) as tar:
            files = {member.name: tar.extractfile(member).read() for member in tar}
        mets = files["mets.xml"].replace(b"+0000<", b"+00:00<")
        mets = mets.replace(f'"{sample["objid"]}"'.encode(), f'"{sample["file"]}"'.encode())
        pack(ready / sample["file"], contents(signer, files, mets=mets))
    shutil.copy(data / "sips/valid_1.7.1_image.tar", ready / "as-published.tar")
    with server:
        run(server, f"put {ready}/* transfer/")
        reports = {name: report_of(server, name) for name in os.listdir(ready)}
    schemas = [etree.XMLSchema(file=data / f"schemas/premis-v2-{minor}.xsd") for minor in (2, 3)]
    for report in reports.values():
        for schema in schemas:
            schema.assertValid(report.xml)
    assert len(samples) == 13
    for sample in samples:
        report = reports[sample["file"]]
        assert report.verdict == sample["verdict"].replace("needs format validators", "accepted")
        assert Step.SCHEMA.detail in report.events("success")
        assert f"Not run: {Step.FORMAT.detail}" in report.path.read_text()
        for fault in sample["faults"]:
            assert fault.split()[1] in report.events("failure")[Step.FIXITY.detail]
    failed = reports["as-published.tar"].events("failure")
    assert "to 2024-02-13" in failed[Step.SIGNATURE.detail]
    assert "+0000" in failed[Step.SCHEMA.detail]
