"""The product as a user gets it: built, installed elsewhere, and used as the README says."""

import os
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.support import ROOT, SIRF, need, tree
from tests.tending import configure

pytestmark = pytest.mark.slow

PACKAGES = ("sirf_core", "backends", "services", "storlets")
SOURCES = (*PACKAGES, "pyproject.toml", "README.md", "LICENSE")
EXTRAS = ("boto", "pyfuse3", "pygfried", "distributed", "dask", "apprise", "pyhanko", "uvicorn")


def run(*command, code=0, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_installed_outside_the_checkout(way, tmp_path):
    need(way == "wheel" or shutil.which("git"), "git is not installed")
    checkout, home = tmp_path / "checkout", tmp_path / "env"
    checkout.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, checkout / name)
    target = checkout
    if way == "git":
        author = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=false",
        ]
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
            run("git", *step, cwd=checkout)
        target = f"git+file://{checkout}"
    pip, offline = (
        [sys.executable, "-m", "pip", "--disable-pip-version-check"],
        ["--no-index", "--no-deps"],
    )
    run(*pip, "wheel", *offline, "--no-build-isolation", "--no-cache-dir", "-w", tmp_path, target)
    shutil.rmtree(checkout)
    venv.create(home, symlinks=True)
    run(*pip, "--python", home / "bin/python", "install", *offline, *tmp_path.glob("*.whl"))
    # With no network the dependencies are borrowed, but neither the extras nor our own code.
    (packages,) = home.glob("lib/*/site-packages")
    for path in Path(site.getsitepackages()[0]).iterdir():
        if (
            not (packages / path.name).exists()
            and "sirf" not in path.name
            and not path.name.startswith(EXTRAS)
        ):
            (packages / path.name).symlink_to(path)

    def sirf(*arguments, code=0):
        return run(home / "bin/sirf", *arguments, code=code, cwd=tmp_path)

    sirf("add", "box", ROOT / "fixtures/collection")
    sirf("copy", "box", "ltfs-image:tape")
    sirf("verify", "tape", "--report", "report.html")
    sirf("get", "tape", "--to", "out")
    assert tree(tmp_path / "out/collection") == tree(ROOT / "fixtures/collection")
    for shipped in (
        "sirf_fixity.py",
        "sirf_core/catalog/schemas/catalog.xsd",
        "sirf_core/py.typed",
    ):
        assert (packages / shipped).is_file()
    for extra, arguments in {
        "s3": ["ls", "s3://bucket/box"],
        "fuse": ["mount", "box", "mnt"],
        "identify": ["add", "box", "out", "--identify"],
        "dask": ["verify", "box", "--scheduler", "tcp://127.0.0.1:1"],
    }.items():
        assert f"pip install '.[{extra}]'" in sirf(*arguments, code=2)
    configure(tmp_path, {"box": "box"}, {"notify": "json://127.0.0.1:1"})
    assert "pip install '.[notify]'" in sirf("tend", code=1)


def test_the_readmes_three_jobs(tmp_path, swift_location):
    script = "".join(
        re.findall(r"```sh\n(sirf .*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    )
    assert all(word in script for word in ("ltfs-image:", "swift://", "--budget"))
    shutil.copytree(ROOT / "fixtures", tmp_path / "fixtures")
    env = {**os.environ, "PATH": f"{os.path.dirname(SIRF)}:{os.environ['PATH']}"}
    run("bash", "-exc", script.replace("swift://archive", swift_location), cwd=tmp_path, env=env)
    assert tree(tmp_path / "restored/collection") == tree(tmp_path / "fixtures/collection")
    assert "Every file has enough copies" in (tmp_path / "status.html").read_text()


def test_the_tutorial(tmp_path):
    """Each block of text is what the commands before it print."""
    blocks = re.findall(r"```(sh|text)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S)
    script = "".join(text if kind == "sh" else "echo @@@\n" for kind, text in blocks)
    env = {"PATH": f"{os.path.dirname(SIRF)}:{os.environ['PATH']}", "HOME": tmp_path / "home"}
    printed = run("sh", "-ec", script, cwd=tmp_path, env=env).split("@@@")
    promised = [text.strip() for kind, text in blocks if kind == "text"]
    assert len(promised) == len(printed) - 1 >= 3
    for text, output in zip(promised, printed, strict=False):
        assert text in output
    assert os.listdir(tmp_path) == ["practice"]


@pytest.mark.parametrize(("given", "meant"), [("~/a b", "/home/u/a b"), ("a ~/b", "a ~/b")])
def test_the_demo_takes_a_folder_as_sh_passes_it(given, meant):
    need(shutil.which("make"), "make is not installed")
    plan = run("make", "--dry-run", "demo", f"FOLDER={given}", "HOME=/home/u", cwd=ROOT)
    assert f'add .demo/box "{meant}"' in plan
