"""Dates, counted from data.time_origin. One with no zone is in UTC."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from charsens.errors import InputError

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
# Only the order of ISO 8601 is read: 01/02/2002 is one day in London and another in Boston.
_YEAR_FIRST = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)(.*?)( UTC)?")


def as_date(cell: Any) -> datetime.datetime | None:
    """In UTC, without a zone. None for what is no date."""
    try:
        if isinstance(cell, str) and (found := _YEAR_FIRST.fullmatch(cell.strip())):
            cell = datetime.datetime.fromisoformat(found.expand(r"\1-\2-\3\4"))
        if isinstance(cell, np.datetime64 | pd.Timestamp):
            cell = pd.Timestamp(cell).round("us").to_pydatetime()
        if isinstance(cell, datetime.datetime):
            return (cell - (cell.utcoffset() or datetime.timedelta())).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return None
    is_day = isinstance(cell, datetime.date)
    return datetime.datetime.combine(cell, datetime.time()) if is_day else None


def since_origin(what: str, origin: Any, time_unit: str | None) -> tuple[datetime.datetime, float]:
    """The origin, and the seconds in the model's unit. `what` says where a date was met."""
    if not (origin and time_unit):
        raise InputError(
            f"{what}. Say from when and in what unit the model counts, as in data.time_origin = "
            '2002-01-01T00:00:00Z and data.time_unit = "d".'
        )
    if not (start := as_date(origin)):
        raise InputError(f"data.time_origin = {origin!r:.60} should be a date, as 2002-01-31 is.")
    return start, _SECONDS[time_unit]
