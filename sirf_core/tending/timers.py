"""The systemd units, or the line for cron, that run ``tend`` every night."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Sequence

from sirf_core.aid.home import aid_path
from sirf_core.config.values import Config
from sirf_core.errors import Refused

_SYSTEMD = """\
# Save this as ~/.config/systemd/user/{unit}.service
[Unit]
Description=Copy, check and repair SIRF collections

[Service]
Type=oneshot
{environment}
# Logins and other secrets go in this file, as NAME=value.{needed}
EnvironmentFile=-{secrets}
ExecStart={command}

# Save this as ~/.config/systemd/user/{unit}.timer
[Unit]
Description=Tend SIRF collections every night

[Timer]
OnCalendar=*-*-* {at}:00
Persistent=true

[Install]
WantedBy=timers.target

# Then start it, and let it run while you are logged out:
#   systemctl --user enable --now {unit}.timer
#   loginctl enable-linger
"""


def timer(kind: str, program: str, collections: Sequence[str], config: Config) -> str:
    """Neither passes on the user's environment, so all that the run needs is spelled out."""
    command = [program, "tend", "--quiet", *collections]
    variables = {"SIRF_CONFIG": config.path, "SIRF_HOME": os.path.dirname(aid_path())}
    variables = {name: os.path.abspath(path) for name, path in variables.items()}
    secrets = os.path.join(os.path.dirname(config.path), "tend.env")
    if not all(text.isprintable() for text in (program, *variables.values())):
        raise Refused("a timer cannot name a path that holds a line break or other control")
    needed = "".join(f"\n#   {name}=" for name in config.variables())
    if kind == "cron":
        hour, minute = map(int, config.tend.at.split(":"))
        file = shlex.quote(secrets)
        settings = " ".join(f"{name}={shlex.quote(path)}" for name, path in variables.items())
        line = f"set -a; [ ! -e {file} ] || . {file}; {settings} {shlex.join(command)}"
        advice = f"# Logins and other secrets go in {secrets}, as NAME='value'.{needed}"
        return f"{advice}\n{minute} {hour} * * * " + line.replace("%", r"\%") + "\n"
    return _SYSTEMD.format(
        unit="-".join(
            ["sirf-tend", *(re.sub(r"[^\w.-]", "_", n, flags=re.A) for n in collections)]
        ),
        environment="\n".join(f"Environment={_word(f'{n}={v}')}" for n, v in variables.items()),
        needed=needed,
        secrets=secrets.replace("%", "%%"),
        command=" ".join(map(_word, command)),
        at=config.tend.at,
    )


def _word(text: str) -> str:
    escaped = re.sub(r'([\\"])', r"\\\1", text).replace("%", "%%")
    return escaped if re.fullmatch(r"[\w./=-]+", text) else f'"{escaped}"'
