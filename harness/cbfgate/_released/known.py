"""`cbfgate.filters.known`, on top of the shipped expectations files."""

import atexit
import json
import tempfile
from functools import cache
from pathlib import Path

from cbfgate.config._expectations import Entry
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import _expected, registry
from cbfgate.filters.base import Filter
from cbfgate.record.data import Known


def rows_of(filter_name: str, rig: str) -> str:
    return f"{filter_name}, rehearsed" if rig in REHEARSALS else filter_name


def known_of(filter_: Filter, rig: str, flight: str, is_stock_vehicle: bool) -> Known | None:
    entry = _expected.entry_for(filter_, None, rig, flight, is_shipped=True)
    return Known(misses=_misses(entry), is_as_flown=is_stock_vehicle) if entry else None


def _misses(entry: Entry) -> dict[str, float | None]:
    return {id_: None if bound is True else bound for id_, bound in entry.bounds.items()}


@cache
def _table() -> Path:
    """A JSON file of all shipped entries, which lasts as long as the process."""
    rows = {}
    for name in registry.BUILT_IN:
        file = _expected.shipped(registry.named(name))
        for rig, entries in (("px4", file.flights), ("model", file.rehearsed)):
            rows[rows_of(name, rig)] = {flight: _misses(e) for flight, e in entries.items()}
    with tempfile.NamedTemporaryFile("w", suffix=".json", delete=False) as table:
        json.dump(rows, table)
    atexit.register(Path(table.name).unlink, missing_ok=True)
    return Path(table.name)


TABLE = _table()
