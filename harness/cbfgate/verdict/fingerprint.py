"""A flight's record in a few kilobytes, which still tell when another flight first differs."""

import base64
import hashlib
import zlib
from collections.abc import Iterator

import numpy as np
from pydantic import Base64Bytes, BaseModel

from cbfgate.base.arrays import Floats, Table
from cbfgate.config.settings import Section
from cbfgate.record.data import Record

# By the key that a baseline keeps: the words, the table and its columns. No host timing is here.
# From the filter outwards, which is how a change to it spreads.
_QUANTITIES = {
    "h": ("h", "debug", ("h",)),
    "h1_h2": ("h1 and h2", "debug", ("h1_m_s", "h2_m_s")),
    "output": ("the filter's output", "debug", ("output_frd_m_s2", "slack", "qp_fail")),
    "command": ("the controller's command", "commands", ("acceleration_ned_m_s2", "down_ned")),
    "truth": ("the true motion", "truth", ("position_ned_m", "velocity_ned_m_s", "attitude_wxyz")),
    "estimate": (
        "the estimate",
        "estimate",
        ("position_ned_m", "velocity_ned_m_s", "attitude_wxyz"),
    ),
    "input": ("the filter's input", "debug", ("input_frd_m_s2",)),
    "points": ("the points sent", "chunks", ("index", "count", "total", "points_frd_m")),
}
# Stored baselines depend on these: tenths of a second up to 20 s, and then 2% of the time.
_EDGES_S = np.concatenate([np.arange(200) / 10, np.round(20 * 1.02 ** np.arange(300), 1)])


class Fingerprint(Section):
    """Checksums of a flight's record, which tell whether and when two flights differ."""

    sha256: str
    airborne_s: float | None
    # For each quantity and span of time, one byte of a checksum over all samples until its end.
    marks: dict[str, Base64Bytes]


class Difference(BaseModel):
    """The first difference between two flights. It lies from `from_s` to `until_s`."""

    from_s: float
    until_s: float
    quantities: list[str]
    values: str = ""  # where both records were at hand


def fingerprint(record: Record) -> Fingerprint:
    edges_s = _EDGES_S[1 : np.searchsorted(_EDGES_S, record.end_s, side="right") + 1]
    digest, marks = hashlib.sha256(), {}
    for key, table, columns in _tables(record):
        rows = _as_rows(table, columns)
        digest.update(f"{key} {len(rows)}".encode())
        digest.update(rows.tobytes())
        ends = np.searchsorted(np.maximum.accumulate(table["time_s"]), edges_s)
        checksum, kept = 0, bytearray()
        for part in np.split(rows, ends[:-1]):
            checksum = zlib.crc32(part.tobytes(), checksum)
            kept.append(checksum & 0xFF)
        marks[key] = base64.b64encode(kept)
    return Fingerprint(sha256=digest.hexdigest(), airborne_s=record.header.airborne_s, marks=marks)


def first_difference(before: Fingerprint, now: Fingerprint) -> Difference | None:
    """Where two fingerprints first differ. None if their marks do not show it."""
    spans = {}
    for key in (key for key in _QUANTITIES if key in before.marks and key in now.marks):
        one, other = before.marks[key], now.marks[key]
        if one != other:
            unequal = (i for i, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
            spans[key] = min(next(unequal, min(len(one), len(other))), len(_EDGES_S) - 2)
    if not spans:
        return None
    first = min(spans.values())
    return Difference(
        from_s=_EDGES_S[first],
        until_s=_EDGES_S[first + 1],
        quantities=[_QUANTITIES[key][0] for key, span in spans.items() if span == first],
    )


def exact_difference(before: Record, now: Record) -> Difference | None:
    """Where two records first differ, to the sample and with both values."""
    found = []
    for (key, one, columns), (_, other, _) in zip(_tables(before), _tables(now), strict=True):
        count = min(len(one), len(other))
        unequal = _as_rows(one[:count], columns).view("u8") != _as_rows(
            other[:count], columns
        ).view("u8")
        if rows := np.flatnonzero(unequal.any(axis=1))[:1].tolist():
            a, b = one[rows[0]], other[rows[0]]
            found.append((min(a["time_s"], b["time_s"]), key, _values(a, b, columns)))
        elif len(one) != len(other):
            longer = max(one, other, key=len)
            found.append((longer["time_s"][count], key, "only one of the flights goes on"))
    if not found:
        return None
    time_s, key, values = min(found, key=lambda item: item[0])
    return Difference(
        from_s=time_s, until_s=time_s, quantities=[_QUANTITIES[key][0]], values=values
    )


def _tables(record: Record) -> Iterator[tuple[str, Table, tuple[str, ...]]]:
    for key, (_, name, columns) in _QUANTITIES.items():
        yield key, getattr(record, name), ("time_s", *columns)


def _as_rows(table: Table, columns: tuple[str, ...]) -> Floats:
    """The columns as one array, in which all NaNs have the same bits and no zero has a sign."""
    widths = [int(np.prod(table.dtype[name].shape)) for name in columns]
    parts = [table[name].reshape(-1, width) for name, width in zip(columns, widths, strict=True)]
    rows = np.hstack(parts, dtype="<f8") + 0.0
    return np.where(np.isnan(rows), np.nan, rows)


def _values(one: Table, other: Table, columns: tuple[str, ...]) -> str:
    for name in columns:
        for index, (a, b) in enumerate(
            zip(np.ravel(one[name]), np.ravel(other[name]), strict=True)
        ):
            if a != b and not (np.isnan(a) and np.isnan(b)):
                element = f"[{index}]" if np.ndim(one[name]) else ""
                return f"{name}{element} went from {a!s} to {b!s}"
    return ""
