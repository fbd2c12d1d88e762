"""The aircraft that the settings give, and the room that its size asks for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.config._room import TRACKING_M
from cbfgate.config.options import Options
from cbfgate.config.parameter_file import read_parameter_file
from cbfgate.config.parameters import is_of_a_filter
from cbfgate.config.settings import CameraSettings, Limits, SensorSettings, Settings, load_settings
from cbfgate.filters import registry
from cbfgate.filters.base import Filter
from cbfgate.world.frames import Pose
from cbfgate.world.sensor import Lidar, Sensor
from cbfgate.world.vehicle import Vehicle, load_vehicle

# The share of its margin that a filter keeps, where that is not all of it.
_KEPT_SHARE = {"CP_DIST": 0.8}
OWN_PARAMETERS = "aircraft.params"


def vehicle_of(settings: Settings) -> Vehicle:
    vehicle = load_vehicle(*settings.vehicle_arguments())
    return replace(vehicle, sensor=_overridden(vehicle.sensor, settings.camera))


def _overridden(sensor: Sensor, camera: CameraSettings) -> Sensor:
    if camera.resolution:
        sensor = replace(sensor, width=camera.resolution[0], height=camera.resolution[1])
    if camera.mount_frd_m:
        mount = Pose(np.array(camera.mount_frd_m), sensor.mount_frd.rotation)
        sensor = replace(sensor, mount_frd=mount)
    if camera.fov_deg:
        if isinstance(sensor, Lidar):
            raise InputError("camera.fov_deg is for a depth camera; give a lidar's sweep in SDF")
        across_rad, up_rad = map(math.radians, camera.fov_deg)
        sensor = replace(sensor, horizontal_fov_rad=across_rad, vertical_fov_rad=up_rad)
    if camera.range_m:
        if camera.range_m <= (least_m := max(camera.min_range_m, sensor.near_m)):
            raise InputError(f"camera.range_m must be more than the least range of {least_m:g} m")
        sensor = replace(sensor, max_range_m=camera.range_m)
    if camera.rate_hz:
        others = tuple(replace(other, rate_hz=camera.rate_hz) for other in sensor.others)
        sensor = replace(sensor, rate_hz=camera.rate_hz, others=others)
    return sensor


def limits_for(limits: Limits, vehicle: Vehicle, is_the_runs: bool) -> Limits:
    """The limits, sized to the vehicle. A scenario's own vehicle may need more room than the run's,
    and is never allowed less."""
    sized = limits.for_an_aircraft(vehicle.reach_m)
    return sized if is_the_runs else limits._with_room_for(sized)


def margin_advice(filter_: Filter, parameters: Mapping[str, float], clearance_m: float) -> str:
    """Advice to raise the filter's margin, if it is too small for that clearance; else empty."""
    name = filter_.margin_parameter
    needed_m = math.ceil(100 * (clearance_m + TRACKING_M) / _KEPT_SHARE.get(name, 1) - 1e-6) / 100
    if not filter_.is_on(parameters) or parameters.get(name, math.inf) >= needed_m - 1e-6:
        return ""
    return (
        f"{name}={parameters[name]:g} is too small to keep a clearance of {clearance_m:g} m. "
        f"Fly with --param {name}={needed_m:g}, and give the aircraft that value"
    )


def require_margin(options: Options) -> None:
    """Refuses a filter margin that lies inside a large aircraft's clearance. A short run might not
    show that a margin which suits the x500 is too small."""
    filter_, limits = registry.of(options), options.settings.limits
    clearance_m, name = min(limits.clearance_m, limits.sized_clearance_m), filter_.margin_parameter
    given = {**filter_.tuning, **options.params}
    is_inside = given.get(name, math.inf) * _KEPT_SHARE.get(name, 1) < clearance_m
    advice = margin_advice(filter_, given, clearance_m)
    if advice and is_inside and clearance_m > Limits().clearance_m:
        origin = f"{options.origins[name]}: " if name in options.origins else ""
        reach_m = vehicle_of(options.settings).reach_m
        raise InputError(
            f"{origin}the aircraft reaches {reach_m:.2f} m from its centre, so {advice}"
        )


def sized_settings(config: Path | None, strict: bool = False) -> Settings:
    """As `load_settings`, with the clearance that the aircraft's size asks for."""
    settings = load_settings(config)
    limits = settings.limits.for_an_aircraft(load_vehicle(*settings.vehicle_arguments()).reach_m)
    return settings.model_copy(update={"limits": limits.strict() if strict else limits})


def with_its_own_parameters(options: Options, vehicle: str | Path | None) -> Options:
    """The options for flying a scenario's own vehicle. One with an aircraft.params beside its model
    is a whole aircraft, and of the run's parameters takes only the filter's."""
    folders = [Path(vehicle), Path(vehicle).parent, assets.MODELS / vehicle] if vehicle else []
    folders = [folder for folder in folders if (folder / "model.sdf").is_file()][:1]
    if not folders or not (file := folders[0] / OWN_PARAMETERS).is_file():
        return options
    own, tuned = read_parameter_file(file), registry.of(options).tuning
    usual, given = Settings(), options.settings
    settings = {"sender": None, "link": usual.link, "camera": usual.camera}
    changes = {
        "params": own.values
        | {k: v for k, v in options.params.items() if k in tuned or is_of_a_filter(k)},
        "origins": own.origins,
        "others": own.unapplied,
        "settings": given.model_copy(
            update=settings | {"sensors": SensorSettings(noise=given.sensors.noise)}
        ),
    }
    return options.model_copy(update=changes)
