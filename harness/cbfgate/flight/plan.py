"""What is settled about a flight before it starts. Bad input is refused here."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.errors import InputError
from cbfgate.config.options import IN_GAZEBO, Options
from cbfgate.config.settings import Settings, validated
from cbfgate.record.data import Expectation
from cbfgate.rigs.base import Setup
from cbfgate.rigs.registry import flight_parameters
from cbfgate.world.frames import Pose
from cbfgate.world.scene import load_world
from cbfgate.world.vehicle import Vehicle, load_vehicle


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
) -> Plan:
    """`vehicle`, `params`, `feed` and `camera` are the scenario's changes to the run's options."""
    values = options.settings.model_dump()
    values["vehicle"] = str(vehicle or values["vehicle"])
    values["feed"] |= feed or {}
    values["camera"] |= camera or {}
    if values["feed"]["send_empty_frames"] is None:
        values["feed"]["send_empty_frames"] = options.filter == "hardened"
    settings = validated(Settings, values, name)
    fixed = (
        settings.camera.resolution,
        settings.camera.mount_frd_m,
        not settings.camera.sees_floor,
    )
    if options.rig in IN_GAZEBO and any(fixed):
        raise InputError("Gazebo takes the camera's resolution, mount and view from the SDF alone")
    scene = load_world(world)
    scene.floor()
    setup = Setup(
        options.model_copy(update={"settings": settings}),
        scene,
        _vehicle(settings),
        flight_parameters(options, params or {}),
        # From the name, so that neither the order of flights nor their worker matters.
        [options.seed, zlib.crc32(name.encode(errors="replace"))],
        folder,
    )
    return Plan(name, repeat, expects, setup, stress)


def _vehicle(settings: Settings) -> Vehicle:
    vehicle = load_vehicle(settings.vehicle)
    sensor, camera = vehicle.sensor, settings.camera
    if camera.resolution:
        sensor = replace(sensor, width=camera.resolution[0], height=camera.resolution[1])
    if camera.mount_frd_m:
        mount = Pose(np.array(camera.mount_frd_m), sensor.mount_frd.rotation)
        sensor = replace(sensor, mount_frd=mount)
    return replace(vehicle, sensor=sensor)
