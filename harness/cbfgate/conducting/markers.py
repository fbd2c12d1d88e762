"""A scenario's markers and faults. One that would have no effect is refused."""

import re
from collections.abc import Awaitable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.config.settings import validated
from cbfgate.filters.base import Filter
from cbfgate.flight._claims import CLAIMS, require_of_the_filter
from cbfgate.flight.disturbances import Disturbance, Moment
from cbfgate.record.data import Hazard
from cbfgate.scenario.drone import Drone

_TAKES_NOTHING: tuple[str, ...] = ("free_flight", "control", "stress", "filter_off", "sticks")
_TAKES_NOTHING += ("any_simulator", "sanitized", "any_mode", "in_gazebo")
_AGES_TRIED = 200
_WALL_TIME = re.compile(
    r"\btime\.(time|monotonic|perf_counter|sleep)(_ns)?\b|\bdatetime\.(utc)?now\b|from time import"
)


def keywords(item: pytest.Item, marker: str) -> dict[str, Any]:
    """The values of a marker, given as keywords or as a dict. The one nearest to the test wins."""
    values: dict[str, Any] = {}
    for mark in reversed(list(item.iter_markers(marker))):
        if not (mark.args or mark.kwargs) or not all(isinstance(a, Mapping) for a in mark.args):
            raise InputError(f"{item.nodeid}: write {marker}(NAME=VALUE), or give it a dict")
        for given in (*mark.args, mark.kwargs):
            values |= {str(key): value for key, value in given.items()}
    source, colon, function = str(values.get("selector", "")).rpartition(":")
    if marker == "feed" and (item.path.parent / source).is_file():
        values["selector"] = f"{item.path.parent / source}{colon}{function}"
    return values


def parameters(item: pytest.Item, filter_: Filter) -> dict[str, Any]:
    given = keywords(item, "params")
    return given | {filter_.switch: 0} if item.get_closest_marker("filter_off") else given


def require_claims(item: pytest.Item, filter_: Filter) -> None:
    for claim in claims(item):
        require_of_the_filter(claim, filter_)


def claims(item: pytest.Item) -> list[str]:
    """The claims that a scenario needs in order to be flown. A `feed` marker adds the claim "feed",
    since it asks for the gate's own sender."""
    marked = [claim for mark in item.iter_markers("claim") for claim in mark.args]
    for claim in (claim for claim in marked if claim not in CLAIMS):
        raise InputError(f"{item.nodeid}: claim() takes one of {', '.join(CLAIMS)}, not {claim!r}")
    return [*marked, "feed"] if item.get_closest_marker("feed") else marked


def hazard_of(item: pytest.Item) -> Hazard | None:
    """The hazard that the item's markers describe. A marker nearer to the test adds to one farther
    from it, for example with a level."""
    given: dict[str, Any] = {}
    for mark in reversed(marks := list(item.iter_markers("hazard"))):
        if len(mark.args) > 2:
            raise InputError(f"{item.nodeid}: write hazard(WHAT, AVOID, level=..., unit=...)")
        given |= dict(zip(("what", "avoid"), mark.args, strict=False)) | dict(mark.kwargs)
    return validated(Hazard, given, f"{item.nodeid}: hazard()") if marks else None


def note_wall_time(item: pytest.Item, drone: Drone) -> None:
    if found := _WALL_TIME.search(read_text(item.path)):
        why = f"its file has `{found[0]}`, which is not simulated time"
        drone.recorder.parts.account.cannot_repeat(why)


def start(item: pytest.Item) -> dict[str, Any]:
    """The keywords of the `world` marker, which are the settings of [world]."""
    mark = item.get_closest_marker("world")
    return dict(mark.kwargs) if mark else {}


def refuse_idle_markers(item: pytest.Item) -> None:
    for node in item.listchain():
        for name in ("world", "vehicle"):
            if sum(mark.name == name for mark in node.own_markers) > 1 and not _is_varied(
                item, name
            ):
                raise InputError(f"{item.nodeid} has two {name} markers; use parametrize")
    for mark in item.iter_markers():
        is_named = len(mark.args) == 1 and isinstance(mark.args[0], str | Path)
        if mark.name in ("world", "vehicle") and not is_named:
            raise InputError(f"{item.nodeid}: {mark.name}() takes one name or path, in first place")
        if mark.name == "vehicle" and mark.kwargs:
            raise InputError(f"{item.nodeid}: vehicle() takes no {next(iter(mark.kwargs))}")
        if mark.name in _TAKES_NOTHING and (mark.args or mark.kwargs):
            raise InputError(f"{item.nodeid}: the marker {mark.name} takes no arguments")
    if item.get_closest_marker("control") and item.get_closest_marker("free_flight"):
        raise InputError(f"{item.nodeid} cannot be both a filter-off flight and a free_flight")


def _is_varied(item: pytest.Item, name: str) -> bool:
    return any(mark.name == name for mark in getattr(getattr(item, "callspec", None), "marks", ()))


async def watched(drone: Drone, scenario: Awaitable[object]) -> None:
    await scenario
    note_idle_faults(drone)


def note_idle_faults(drone: Drone) -> None:
    """Logs each injected fault that had no effect, since the flight has then not shown what its
    scenario claims."""
    parts, needs_frames = drone.recorder.parts, drone.plan.expects != "nothing"
    parts.upsets.end_reset()
    idle: list[object] = [*parts.sensing.feed.idle_faults()] if needs_frames else []
    for since_s, phases_rad, disturbance in parts.upsets.disturbances.active:
        ages_s = np.linspace(0, parts.account.time_s - since_s, _AGES_TRIED)
        moments = (Moment(age_s, parts.setup.vehicle, np.zeros(3), phases_rad) for age_s in ages_s)
        if not ages_s[-1] or not any(_acts(disturbance, moment) for moment in moments):
            idle.append(disturbance)
    for fault in idle if not parts.account.crashed else ():
        parts.account.log_afterwards(f"the injected {type(fault).__name__} had no effect")


def _acts(disturbance: Disturbance, moment: Moment) -> bool:
    return disturbance.upsets_the_estimate or any(disturbance.force_ned_n(moment))
