"""Finding the configuration file, and checking all of it."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from urllib.parse import urlencode

from sirf_core.budget import Budget
from sirf_core.config.tables import Table, perhaps
from sirf_core.config.values import (
    REFERENCE,
    WHEN_DUE,
    Collection,
    Config,
    NamedLocation,
    Setting,
    Unattended,
)
from sirf_core.errors import Refused
from sirf_core.units import count, parse_duration, parse_rate, parse_share

_NAME = re.compile(r"\w[\w.-]{0,79}")
_SCHEME = re.compile(r"^[\w-]+:(?!//)")
_SECRET = re.compile(r"(?:^|_)(?:password|passcode|secret|secret_access_key|token|st_key)$", re.I)
_HAS_PASSWORD = re.compile(r"://[^/@]*:[^@]*@|[?&](?:pass|password|token|secret|apikey)=", re.I)
_NO_SECRETS = 'the configuration holds no secret; put it in a variable, and write "$ITS_NAME"'
_SHORTHANDS = {"profile": "AWS_PROFILE", "cloud": "OS_CLOUD"}
_LONGEST = 1 << 20


def config_path() -> str:
    if given := os.environ.get("SIRF_CONFIG"):
        return os.path.abspath(given)
    from platformdirs import user_config_dir

    return os.path.join(user_config_dir("sirf-storage"), "config.toml")


def read_config() -> Config:
    """Raises ``Refused`` with the key of the first mistake. No file is an empty configuration,
    unless ``SIRF_CONFIG`` names it."""
    path = config_path()
    top = Table(path, _parsed(path))
    top.allow("locations", "collections", "tend")
    folder, listed = os.path.dirname(path), top.table("locations")
    locations = {name: _location(listed, name, folder) for name in listed}
    listed, homes = top.table("collections"), dict[str, str]()
    collections = {name: _collection(listed, name, locations, homes) for name in listed}
    tend = _unattended(top.table("tend"), folder, locations)
    return Config(path=path, locations=locations, collections=collections, tend=tend)


def _parsed(path: str) -> dict[str, object]:
    try:
        with open(path, "rb") as file:
            data = file.read(_LONGEST + 1)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not os.environ.get("SIRF_CONFIG"):
            return {}
        raise Refused(f"the configuration {path} cannot be read: {error.strerror}") from error
    if len(data) > _LONGEST:
        raise Refused(f"{path} is larger than 1 MiB, so it is no configuration")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text)
    except UnicodeError:
        raise Refused(f"{path} is not in UTF-8; save it in that encoding") from None
    except RecursionError:
        raise Refused(f"{path} is nested too deeply to be a configuration") from None
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+)", str(error))
        written = text.split("\n")[int(line[1]) - 1] if line else text.rstrip().split("\n")[-1]
        key = re.match(r"\s*([\w.-]+)\s*=", written)
        advice = "; use straight quotes" if re.search("[\u2018-\u201f]", written) else ""
        raise Refused(
            f"{path}: {f'{key[1]}: ' if key else ''}this is not valid TOML: {error}{advice}"
        ) from None


def _require_name(table: Table, name: str) -> None:
    if not _NAME.fullmatch(name):
        raise table.mistake(name, "a name has only letters, digits, and . _ - after the first")


def _location(listed: Table, name: str, folder: str) -> NamedLocation:
    _require_name(listed, name)
    if not isinstance(listed.raw(name), dict):
        return NamedLocation(
            name=name, location=listed.text(name, _check_place) or "", folder=folder
        )
    table = listed.table(name)
    table.allow(
        *("location", "site", "interval", "budget", "pack", "jobs", "bwlimit", "options"),
        *(*_SHORTHANDS, "variables", "encrypt_to", "parity"),
    )
    if not (location := table.text("location", _check_place)):
        raise table.mistake("location", "it is missing")
    if options := _options(table.table("options")):
        if "://" not in location:
            raise table.mistake("options", "only the location of a server takes options")
        location += ("&" if "?" in location else "?") + urlencode(options)
    return NamedLocation(
        name=name,
        location=location,
        folder=folder,
        site=table.text("site"),
        interval=table.text("interval", _check_interval),
        budget=table.text("budget", _check_budget),
        pack=bool(table.get("pack", bool)),
        encrypt_to=tuple(table.texts("encrypt_to", _check_recipient)),
        parity=table.text("parity", parse_share),
        jobs=table.number("jobs", 256),
        bwlimit=table.text("bwlimit", parse_rate),
        variables=_variables(table),
    )


def _check_recipient(text: str) -> None:
    if not re.fullmatch("age1[0-9a-z]{58}", text):
        raise Refused("a recipient is a public key of 62 characters, which begins with age1")


def _options(table: Table) -> dict[str, str]:
    for name in table:
        if _SECRET.search(name):
            raise table.mistake(name, "the configuration holds no secret")
        if type(table.raw(name)) not in (str, int):
            raise table.mistake(name, "it must be text in quotes, or a whole number")
    return {name: str(table.raw(name)) for name in table}


def _variables(location: Table) -> dict[str, Setting]:
    table, found = location.table("variables"), {}
    for name in table:
        setting = Setting(table.key(name), table.text(name, _check_reference) or "")
        if _SECRET.search(name) and not setting.variable:
            raise table.mistake(name, _NO_SECRETS)
        if _HAS_PASSWORD.search(setting.text):
            raise table.mistake(name, _NO_SECRETS)
        found[name] = setting
    for key, name in _SHORTHANDS.items():
        if text := location.text(key, _check_reference):
            if name in found:
                raise location.mistake(key, f"it says the same as variables.{name}; give only one")
            found[name] = Setting(location.key(key), text)
    return found


def _collection(
    listed: Table, name: str, locations: Mapping[str, NamedLocation], homes: dict[str, str]
) -> Collection:
    """``homes`` has the collection of each location that an earlier one has named."""
    _require_name(listed, name)
    table = listed.table(name)
    table.allow("source", "copies", "budget", "required", "tsa")

    def member(key: str, text: str) -> NamedLocation:
        if not (found := locations.get(text.removeprefix("@"))):
            advice = perhaps(text.removeprefix("@"), locations)
            raise table.mistake(key, f"[locations] has no such name as {text}; {advice}")
        if home := homes.get(found.name):
            raise table.mistake(key, f"{found.name} is part of the collection {home} already")
        homes[found.name] = name
        return found

    if not (source := table.text("source", _check_no_password)):
        raise table.mistake("source", "it is missing; name the location that files are added to")
    tsa = table.text("tsa", _check_web_address)
    collection = Collection(
        name=name,
        source=member("source", source),
        copies=[member("copies", text) for text in table.texts("copies", _check_no_password)],
        budget=table.text("budget", _check_budget),
        required=table.number("required", 100),
        tsa=Setting(table.key("tsa"), tsa) if tsa else None,
    )
    if (collection.required or 0) > (number := len(collection.locations)):
        raise table.mistake("required", f"the collection has only {count(number, 'location')}")
    return collection


def _unattended(table: Table, folder: str, locations: Mapping[str, NamedLocation]) -> Unattended:
    table.allow(*Unattended.__struct_fields__)

    def path(name: str) -> str | None:
        if not (text := table.text(name)):
            return None
        whole = os.path.normpath(os.path.join(folder, os.path.expanduser(text)))
        for place in locations.values():
            top = os.path.join(folder, os.path.expanduser(_SCHEME.sub("", place.location)))
            if f"{os.path.realpath(whole)}/".startswith(f"{os.path.realpath(top)}/"):
                raise table.mistake(name, f"it lies in @{place.name}; choose a place outside")
        if name == "metrics" and not whole.endswith(".prom"):
            raise table.mistake(name, "the file's name must end in .prom")
        return whole

    if isinstance(table.raw("notify_command"), str):
        raise table.mistake(
            "notify_command", 'no shell is used, so list its words: ["mail", "-s", "sirf", "root"]'
        )
    command = table.texts("notify_command")
    if command and "/" in command[0]:
        command[0] = os.path.join(folder, os.path.expanduser(command[0]))
    ping = table.text("ping", _check_web_address)
    return Unattended(
        at=(table.text("at", _check_time) or Unattended().at).zfill(5),
        reports=path("reports"),
        log=path("log"),
        metrics=path("metrics"),
        notify=[
            Setting(f"{table.key('notify')}[{number}]", text)
            for number, text in enumerate(table.texts("notify", _check_address), 1)
        ],
        notify_command=command,
        ping=Setting(table.key("ping"), ping) if ping else None,
    )


def _check_no_password(text: str) -> None:
    if _HAS_PASSWORD.search(text):
        raise Refused(_NO_SECRETS)


def _check_place(text: str) -> None:
    if _HAS_PASSWORD.search(text):
        raise Refused("a location holds no secret; give it profile, cloud or variables")
    if text.startswith(("@", "$")) or text != text.strip():
        raise Refused("give a path or SCHEME:ADDRESS, with no name, variable or space around it")


def _check_reference(text: str) -> None:
    if text.startswith("$") and not REFERENCE.fullmatch(text):
        raise Refused('a variable stands for the whole value, like "$ITS_NAME"')


def _check_address(text: str) -> None:
    _check_reference(text)
    _check_no_password(text)
    if "://" not in text and not text.startswith("$"):
        raise Refused("it must be an address, like mailto://… or https://…")


def _check_web_address(text: str) -> None:
    _check_address(text)
    if not text.lower().startswith(("http://", "https://", "$")):
        raise Refused("it must start with https:// or http://")


def _check_interval(text: str) -> None:
    if parse_duration(text) <= 0:
        raise Refused("the interval between checks must be longer than nothing")


def _check_budget(text: str) -> None:
    if text.strip().isdecimal():
        raise Refused(f"{text} has no unit; write it like 10%, 500G or 2h")
    if text != WHEN_DUE:
        Budget.parse(text)


def _check_time(text: str) -> None:
    if not re.fullmatch(r"(?:[01]?[0-9]|2[0-3]):[0-5][0-9]", text):
        raise Refused(f"'{text}' is not a time of day; write it like 02:30")
