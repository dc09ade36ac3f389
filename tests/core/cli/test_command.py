import os
import pty
import re
import subprocess
import sys
import textwrap

import click
import pytest

import sirf_core
from sirf_core.cli.app import sirf as root
from tests.boxes import write
from tests.memory import sparse_file
from tests.support import ROOT, SIRF, sirf, sirf_lines


def commands(group=root, path=("sirf",)):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


def test_the_reference_has_every_command_and_option():
    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    reference = (ROOT / "docs/commands.md").read_text()
    for name, command in commands():
        text = reference if name.count(" ") == 1 else docs
        assert name in text
        for option in (flag for param in command.params for flag in param.opts if flag[:2] == "--"):
            assert option in text, (name, option)


def test_the_python_guide_has_every_public_name_and_its_example_runs(tmp_path):
    guide = (ROOT / "docs/python.md").read_text()
    for name in sirf_core.__all__:
        assert getattr(sirf_core, name)
        assert re.search(rf"\b{name}\b", guide), name
    write(tmp_path, {"photos/a.jpg": "x"})
    example = "\n".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL))
    done = subprocess.run(
        [sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "restored/photos/a.jpg").exists()


def test_a_third_partys_back_end_plugs_in(tmp_path, source):
    """The back end is the example in the docs, and the contract suite is run on it as they say."""
    store, test = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/back-ends.md").read_text(), re.DOTALL
    )
    points = "[sirf.backends]\nsqlite = sirf_sqlite:SqliteStore\nbroken = absent_module:Store\n"
    files = {"sirf_sqlite.py": store, "test_it.py": test, "x-1.dist-info/entry_points.txt": points}
    env = {"PYTHONPATH": str(write(tmp_path / "site", files))}
    box = f"sqlite:{tmp_path}/box.db"
    sirf("add", box, source, env=env)
    assert sirf("cat", box, "docs/a.txt", env=env).stdout == "alpha"
    assert "absent_module" in sirf("ls", "broken:x", code=2, env=env).stderr
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        f"--basetemp={tmp_path}/t",
    ]
    done = subprocess.run(command, cwd=tmp_path / "site", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_short_commands_import_no_heavy_library(box, source):
    sirf_core.add(box, source)
    for arguments in (["--help"], ["info", box]):
        imported = sirf(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
        assert "click" in imported
        assert not re.search(r"\| +(rich|lxml|requests|boto3|jinja2|multiprocessing)\n", imported)


def test_the_core_imports_no_back_end():
    for path in (ROOT / "sirf_core").rglob("*.py"):
        assert not re.search(r"(import|from) sirf_(?!core)", path.read_text()), path


def test_completion_in_a_real_shell():
    script = f"""
        PATH={os.path.dirname(SIRF)}:$PATH
        eval "$(sirf completion bash)"
        COMP_WORDS=(sirf ver); COMP_CWORD=1; _sirf_completion sirf; echo "${{COMPREPLY[@]}}"
        COMPREPLY=(); COMP_WORDS=(sirf add --dig); COMP_CWORD=2
        _sirf_completion sirf; echo "${{COMPREPLY[@]}}"
    """
    done = subprocess.run(["bash", "-c", textwrap.dedent(script)], capture_output=True, text=True)
    assert done.stdout.split() == ["verify", "--digest"]


def test_progress_is_shown_only_on_a_terminal(box, tmp_path):
    sparse_file(tmp_path / "large", 300 << 20)
    arguments = [tmp_path / "large", "--digest", "sha512,md5,sha1,blake2b"]
    ours, theirs = pty.openpty()
    env = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        [SIRF, "add", box, *arguments], stderr=theirs, stdout=subprocess.PIPE, env=env
    ) as adding:
        os.close(theirs)
        seen = b""
        with pytest.raises(OSError):  # which is how a terminal ends
            while True:
                seen += os.read(ours, 4096)
        assert adding.stdout.read().startswith(b"added 1 file")
    os.close(ours)
    assert b"storing" in seen
    assert sirf("verify", box).stderr == ""


def test_a_closed_pipe_and_a_plain_locale(box, tmp_path):
    source = write(tmp_path / "in", {f"é{n:0200}": "x" for n in range(500)})
    plain = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    sirf("add", box, source, env=plain)
    assert sirf_lines("ls", box, env=plain)[1]["name"] == f"in/é{0:0200}"
    assert sirf("cat", box, f"in/é{0:0200}", env=plain).stdout == "x"
    done = subprocess.run(f"{SIRF} ls {box} | head -1", shell=True, capture_output=True, text=True)
    assert (done.stdout.count("\n"), done.stderr) == (1, "")
