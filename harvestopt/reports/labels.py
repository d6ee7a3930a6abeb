"""Labels that are neither text nor numbers, such as dates, in JSON."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def encode_label(label: Any) -> Any:
    """A type that is not known here is kept as its text."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    if label is pd.NA or label is pd.NaT:
        return _label("missing", str(label))
    if isinstance(label, datetime.datetime):
        return _label(
            "timestamp", label.isoformat(), getattr(label.tzinfo, "key", getattr(label.tzinfo, "zone", None))
        )
    if isinstance(label, datetime.date):
        return _label("date", label.isoformat())
    if isinstance(label, datetime.timedelta):
        return _label("duration", str(pd.Timedelta(label)))
    if isinstance(label, pd.Period):
        return _label("period", str(label.start_time), label.freqstr)
    return str(label)


def decode_label(entry: dict[str, Any]) -> Any:
    text, detail = entry["text"], entry["detail"]
    match entry["type"]:
        case "missing":
            return pd.NaT if text == "NaT" else pd.NA
        case "timestamp":
            return pd.Timestamp(text).tz_convert(detail) if detail else pd.Timestamp(text)
        case "date":
            return datetime.date.fromisoformat(text)
        case "duration":
            return pd.Timedelta(text)
        case "period":
            return pd.Period(text, detail)
    raise ValueError(f"a label of type {entry['type']}")


def _label(kind: str, text: str, detail: str | None = None) -> dict[str, Any]:
    return {"kind": "label", "type": kind, "text": text, "detail": detail}
