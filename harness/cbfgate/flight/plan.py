"""What is settled about a flight before it starts. Bad input is refused here."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbfgate._programs.loading import require_files
from cbfgate.base.errors import InputError
from cbfgate.config.options import IN_GAZEBO, Options
from cbfgate.config.settings import CameraSettings, FeedSettings, Settings, validated
from cbfgate.filters import registry
from cbfgate.filters._companion import CompanionFilter
from cbfgate.filters.base import Filter
from cbfgate.flight._aircraft import limits_for, vehicle_of, with_its_own_parameters
from cbfgate.flight._progress import loading_into
from cbfgate.flight.start import require_room
from cbfgate.record.data import Expectation
from cbfgate.rigs._matching import require_thrust
from cbfgate.rigs._sensors import position_sources
from cbfgate.rigs.base import Setup
from cbfgate.rigs.registry import flight_parameters
from cbfgate.sensing.selectors import load_selector
from cbfgate.world.scene import is_shipped, load_world


@dataclass(frozen=True)
class Plan:
    name: str
    repeat: str
    expects: Expectation
    setup: Setup
    stress: bool = False


def make_plan(
    options: Options,
    name: str,
    folder: Path,
    world: str | Path,
    *,
    repeat: str = "",
    expects: Expectation = "intervention",
    stress: bool = False,
    vehicle: str | Path | None = None,
    params: Mapping[str, float] | None = None,
    feed: Mapping[str, Any] | None = None,
    camera: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
) -> Plan:
    """Settles and validates one flight's setup. `vehicle`, `params`, `feed`, `camera` and `start`
    are the scenario's own choices, laid over the run's options."""
    options = with_its_own_parameters(options, vehicle)
    values, filter_ = options.settings.model_dump(), registry.of(options)
    if (
        options.settings.feed.max_points > filter_.most_points
        and options.settings.feed.max_points != FeedSettings().max_points
    ):
        raise InputError(f"feed.max_points: {filter_.title} holds {filter_.most_points} at most")
    usual = FeedSettings().model_dump()
    values["feed"] |= {
        k: v for k, v in filter_.feed.items() if values["feed"].get(k) == usual.get(k)
    }
    if vehicle:  # with its own sensors
        described = [*CameraSettings._later_keys]
        described += ["resolution", "mount_frd_m"] if options.settings.aircraft else []
        values["camera"] = {k: v for k, v in values["camera"].items() if k not in described}
        values |= {"vehicle": str(vehicle), "aircraft": None}
    values["feed"] |= feed or {}
    _require_a_sender(options.settings, filter_)
    values["camera"] |= camera or {}
    if is_shipped(world):
        values["world"] = {"ignore_plugins": values["world"]["ignore_plugins"]}
    values["world"] |= start or {}
    values["feed"]["send_empty_frames"] = values["feed"]["send_empty_frames"] or False
    settings = validated(Settings, values, name)
    settings = settings.model_copy(update={"feed": within(settings.feed, filter_, name)})
    is_idle = settings.feed.selector != "percentile" and "selector" not in (feed or {})
    if is_idle and settings.feed.percentile != FeedSettings().percentile:
        raise InputError('feed.percentile has no effect without selector = "percentile"')
    airframe = vehicle_of(settings)
    limits = limits_for(options.settings.limits, airframe, is_the_runs=not vehicle)
    settings = settings.model_copy(update={"limits": limits})
    mask = airframe.sensor.visibility_mask
    with loading_into(folder) as show:
        scene = load_world(world, **settings.world.model_dump(), visibility_mask=mask, show=show)
    if options.rig in IN_GAZEBO and not settings.camera.sees_floor:
        raise InputError("in Gazebo the camera sees the floor; leave out camera.sees_floor")
    setup = Setup(
        options.model_copy(update={"settings": settings}),
        scene,
        airframe,
        flight_parameters(options, params or {}, airframe),
        # From the name, so that neither the order of flights nor their worker matters.
        [options.seed, zlib.crc32(name.encode(errors="replace"))],
        folder,
    )
    require_thrust(setup, params or {})
    if not position_sources(setup):
        raise InputError(
            "these parameters leave the aircraft with no position source: switch on EKF2_GPS_CTRL, "
            "EKF2_EV_CTRL or EKF2_OF_CTRL"
        )
    require_room(setup)
    load_selector(settings.feed.selector)
    return Plan(name, repeat, expects, setup, stress)


def _require_a_sender(settings: Settings, filter_: Filter) -> None:
    if not (sender := settings.sender):
        return
    if isinstance(filter_, CompanionFilter):
        raise InputError(
            f"a [sender] sends to PX4, and not to {filter_.title}. To choose the points that the "
            "filter gets, give feed.selector a function of yours"
        )
    require_files("the sender", sender.program, sender.files, Path(sender.folder))


def within(feed: FeedSettings, filter_: Filter, owner: str) -> FeedSettings:
    """The feed, with `max_points` cut to what the filter holds. A scenario may ask for up to 200
    points of any filter."""
    if feed.max_points > max(filter_.most_points, Filter.most_points):
        raise InputError(
            f"{owner}: feed.max_points: {filter_.title} holds {filter_.most_points} at most"
        )
    return feed.model_copy(update={"max_points": min(feed.max_points, filter_.most_points)})
