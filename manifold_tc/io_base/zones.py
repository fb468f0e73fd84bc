"""Time zones of any library, as a name or an offset."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo

from .._optional import require
from ..data.messages import DataWarning, warn

_NAME = re.compile(r"[\w+-]+(/[\w+-]+)*", re.A)  # never a path that leads out of the database


def describe_zone(zone: dt.tzinfo) -> tuple[str, str | float]:
    """The library that names a zone and its name, or "fixed" and its offset in seconds."""
    names = {
        "zoneinfo": getattr(zone, "key", None),
        "pytz": getattr(zone, "zone", None),
        "dateutil": str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2],
    }
    library = type(zone).__module__.partition(".")[0]
    if (name := names.get(library) or names["zoneinfo"]) and _NAME.fullmatch(name):
        return library, name
    offset = zone.utcoffset(None)
    if offset is None:
        fact = f"The time zone {zone!r} has no name, and is saved as UTC."
        warn(DataWarning(fact, code="unnamed-time-zone"))
    return "fixed", offset.total_seconds() if offset else 0.0


def rebuild_zone(library: str, name: str | float) -> dt.tzinfo:
    """The zone, of its own library where that is installed."""
    if not isinstance(name, str):
        return dt.timezone(dt.timedelta(seconds=name))
    if not _NAME.fullmatch(name):
        raise ValueError(f"{name!r} is no time zone.")
    try:
        if library == "pytz":
            return require("pytz", "io").timezone(name)
        if library == "dateutil" and (zone := require("dateutil.tz", "io").gettz(name)):
            return zone
    except ImportError:
        pass
    return zoneinfo.ZoneInfo(name)
