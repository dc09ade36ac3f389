"""Bouncy Castle as an independent judge of RFC 4998 records."""

import shutil
import subprocess
from pathlib import Path

from tests.support import need

JARS = [Path(f"/usr/share/java/{name}.jar") for name in ("bcpkix", "bcprov", "bcutil")]


def judge(cases):
    """For each (record path, data paths), say whether all the data is covered and every token's
    signature holds. Trust is not judged. One JVM serves all cases, and takes seconds to start.
    """
    need(
        shutil.which("javac") and all(jar.exists() for jar in JARS),
        "a JDK or Bouncy Castle is not installed (default-jdk-headless, libbcpkix-java)",
    )
    rows = [[record, *data] for record, data in cases]
    # A mistyped path must not pass for a refusal.
    assert all(len(row) > 1 and all(Path(path).is_file() for path in row) for row in rows), rows
    quick_start = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    source = Path(__file__).with_name("Judge.java")
    done = subprocess.run(
        ["java", *quick_start, "-cp", ":".join(map(str, JARS)), source],
        input="".join("\t".join(map(str, row)) + "\n" for row in rows),
        capture_output=True,
        text=True,
    )
    verdicts = done.stdout.splitlines()
    assert done.returncode == 0 and len(verdicts) == len(rows), done.stderr
    print(done.stdout)  # pytest shows the reasons when a test fails
    return [verdict == "accepted" for verdict in verdicts]
