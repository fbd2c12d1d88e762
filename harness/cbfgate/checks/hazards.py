"""Whether a flight that failed did no worse than its filter is known to do in it."""

from collections.abc import Iterator

from cbfgate.checks.result import FlightResult, Measure, _key_of
from cbfgate.record.data import Known

HIT, TOO_NEAR, STOPPED = "clearance: event", "clearance", "progress: event"
_NO_NUMBER = "barrier: event"  # the filter reported NaN
_MARGIN, _NEAR, _HIT, _STOP = 1, 2, 3, 4
_NEARER_M = 0.15
# How far a barrier or a goal may go beyond its known worst: this much, and this share of it.
_IN_A_HAZARD, _ELSEWHERE = (0.5, 0.5), (0.05, 0.25)


def misses(flight: FlightResult) -> Iterator[tuple[str, Measure]]:
    for name, check in flight.checks.items():
        yield from ((_key_of(name, m), m) for m in check.measures if m.verdict == "fail")


def severity(key: str) -> int:
    """A miss comes with the lesser ones. 0 is for a miss that no other excuses."""
    if key in (TOO_NEAR, HIT, STOPPED):
        return {TOO_NEAR: _NEAR, HIT: _HIT, STOPPED: _STOP}[key]
    is_goal = key.startswith("progress") and key.endswith(("at least", "at most"))
    return _MARGIN * (is_goal or (key.startswith("barrier") and not key.endswith("event")))


def is_lower_limit(key: str) -> bool:
    return key.startswith(("clearance", "barrier")) or key.endswith("at least")


def beyond(known: Known, flight: FlightResult) -> list[tuple[str, Measure]]:
    """The misses that are worse than what is known."""
    is_hazard = flight.hazard is not None
    return [(key, m) for key, m in misses(flight) if not _is_within(known, key, m, is_hazard)]


def _is_within(known: Known, key: str, measure: Measure, is_hazard: bool) -> bool:
    worst = max(map(severity, known.misses), default=0)
    if is_hazard and key.startswith("agreement"):  # once it has other points, all of it is off
        return any(other.startswith("agreement") for other in known.misses)
    if is_hazard and _is_memory_error(key, measure.value):  # whatever its function is now called
        return any(_is_memory_error(*miss) for miss in known.misses.items())
    if is_hazard and _NO_NUMBER in known.misses and 0 < severity(key) <= _HIT:
        return True  # the filter no longer steers, so where the vehicle ends up is chance
    if is_hazard and worst and severity(key):
        is_loose = not known.is_as_flown  # then one step worse says nothing about the firmware
        if severity(key) < worst or (is_loose and severity(key) <= min(worst + 1, _HIT)):
            return True
        if key not in known.misses:  # which barrier gives way first varies with the noise
            return key.startswith("barrier")
    if key not in known.misses:
        return False
    if (before := known.misses[key]) is None or measure.value is None:
        return True
    least, share = _IN_A_HAZARD if is_hazard else _ELSEWHERE
    room = _NEARER_M if key == TOO_NEAR else least + share * abs(before)
    return (before - measure.value) * (1 if is_lower_limit(key) else -1) <= room


def _is_memory_error(key: str, value: float | None) -> bool:
    return key.startswith("progress") and " in " in key and value is None


def outcome(flight: FlightResult) -> tuple[int, str]:
    """The worst that happened in a flight that failed: its severity, and a few words."""
    key, measure = max(misses(flight), key=lambda miss: severity(miss[0]))
    if key == TOO_NEAR:
        return _NEAR, f"comes to {measure.value:.2f} m"
    words = {HIT: "hits", STOPPED: "PX4 hangs or crashes"}.get(key)
    if not words and measure.key and measure.value is None:  # such as a memory error
        return _STOP, measure.key
    return severity(key), words or f"fails {key.partition(':')[0]}"


def is_harm(severity_: int) -> bool:
    return severity_ >= _NEAR
