"""What each shipped filter is known not to survive. ci/known_hazards.py writes the table."""

import json
from functools import cache
from pathlib import Path

from cbfgate.config.options import REHEARSALS
from cbfgate.filters import registry
from cbfgate.filters.base import Filter
from cbfgate.record.data import Known

TABLE = Path(__file__).with_name("known.json")
# Their rows excuse one cause, which the record must show, and nothing on other seeds.
_AFTER_A_SLIVER = frozenset({"paper::adversarial_pilot"})


@cache
def _table() -> dict[str, dict[str, dict[str, float | None]]]:
    return dict(json.loads(TABLE.read_text("utf-8")))


def rows_of(filter_name: str, rig: str) -> str:
    """What only the model autopilot does excuses no firmware."""
    return f"{filter_name}, rehearsed" if rig in REHEARSALS else filter_name


def known_of(filter_: Filter, rig: str, flight: str, is_stock_vehicle: bool) -> Known | None:
    """A filter that the table lacks is held to the authors'. Flights that a seed draws stand in
    the table under one name, without their brackets."""
    is_listed = filter_.name in _table() and filter_.name in registry.BUILT_IN
    name = filter_.name if is_listed else registry.AUTHORS.name
    misses: dict[str, float | None] = {}
    for rows in (_table().get(name, {}), _table().get(rows_of(name, rig), {})):
        misses |= rows.get(flight) or rows.get(flight.partition("[")[0], {})
    if not misses:
        return None
    is_as_flown = is_listed and is_stock_vehicle
    return Known(misses=misses, is_as_flown=is_as_flown, needs_sliver=flight in _AFTER_A_SLIVER)
