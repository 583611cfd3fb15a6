"""Dates, time zones and frequencies, by names that mean the same under every pandas."""

import datetime as dt
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from glmmx.saving.fields import Record

Described = tuple[str, Record] | None


def describe(value: Any) -> Described:
    """Return the kind and the fields of a value that has to do with time."""
    kind = type(value)
    if kind is pd.Timestamp:
        return "timestamp", {"utc": value.to_datetime64(), "zone": value.tz}
    if kind is pd.Timedelta:
        return "duration", {"value": value.to_timedelta64()}
    if kind is pd.Period:
        return "period", {"ordinal": value.ordinal, "frequency": value.freq}
    if kind is dt.datetime:
        clock = value.astimezone(dt.timezone.utc) if value.tzinfo else value
        return "datetime", {"iso": clock.isoformat(), "zone": value.tzinfo}
    if kind is dt.time:
        return "time", {"iso": value.replace(tzinfo=None).isoformat(), "zone": value.tzinfo}
    if kind is dt.date:
        return "date", {"iso": value.isoformat()}
    if kind is dt.timedelta:
        return "timedelta", {"microseconds": value // dt.timedelta(microseconds=1)}
    if isinstance(value, dt.tzinfo):
        return _describe_zone(value)
    if kind is getattr(pd.offsets, kind.__name__, None):
        # By class, since pandas has renamed the aliases. A calendar is rebuilt from its holidays.
        options = {name: each for name, each in value.kwds.items() if name != "calendar"}
        options |= {"n": value.n, "normalize": value.normalize}
        return "frequency", {"name": kind.__name__, "arguments": options}
    return None


def _describe_zone(zone: Any) -> Described:
    library = type(zone).__module__.partition(".")[0]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]  # dateutil's
    if name and not name.startswith("/"):
        return "zone", {"name": name, "library": library}
    offset = zone.utcoffset(None)
    return None if offset is None else ("utc_offset", {"seconds": offset.total_seconds()})


def named_zone(name: str, library: str = "zoneinfo") -> Any:
    """Return a time zone, from the library that it came from if that is there."""
    with suppress(ImportError, AttributeError):
        if library == "pytz":
            return import_module("pytz").timezone(name)
        if library == "dateutil" and (zone := import_module("dateutil.tz").gettz(name)):
            pd.DatetimeIndex([0]).tz_localize(zone)  # an old pandas fails on a new dateutil
            return zone
    return dt.timezone.utc if name == "UTC" and library != "zoneinfo" else ZoneInfo(name)


def zoned(utc: np.ndarray, zone: Any) -> Any:
    """Return instants as an array of pandas in a time zone."""
    return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array


def periods(ordinals: np.ndarray, frequency: Any) -> Any:
    """Return an array of periods."""
    return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(frequency))


def _timestamp(utc: np.datetime64, zone: Any = None) -> pd.Timestamp:
    return pd.Timestamp(utc) if zone is None else zoned(np.array([utc]), zone)[0]


def _datetime(iso: str, zone: Any = None) -> dt.datetime:
    clock = dt.datetime.fromisoformat(iso)
    return clock if zone is None else clock.astimezone(zone)


READERS: dict[str, Callable[..., Any]] = {
    "timestamp": _timestamp,
    "duration": lambda value: pd.Timedelta(value),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "datetime": _datetime,
    "time": lambda iso, zone=None: dt.time.fromisoformat(iso).replace(tzinfo=zone),
    "date": lambda iso: dt.date.fromisoformat(iso),
    "timedelta": lambda microseconds: dt.timedelta(microseconds=microseconds),
    "zone": named_zone,
    "utc_offset": lambda seconds: dt.timezone(dt.timedelta(seconds=seconds)),
    "frequency": lambda name, arguments: getattr(pd.offsets, name)(**arguments),
    "zoned": zoned,
    "periods": periods,
}
