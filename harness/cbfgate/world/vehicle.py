"""A multirotor and its range sensors, read from an SDF model."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Floats, norms
from cbfgate.base.errors import InputError
from cbfgate.world.frames import FRD_FROM_FLU, Pose
from cbfgate.world.sdf_motion import refuse_moving_plugins
from cbfgate.world.sdf_shapes import ShapeReader
from cbfgate.world.sdf_tree import Reader, Scope
from cbfgate.world.sdf_xml import (
    Element,
    is_model,
    model_file,
    model_folders,
    number,
    refuse,
    text_of,
)
from cbfgate.world.sensor import Lidar, Sensor, read_sensor
from cbfgate.world.solids import Solid

GRAVITY_M_S2 = 9.80665
IDLE_RAD_S = 150.0  # the rotor speed of output 0, as PX4's x500 airframe sets it
_HULL_SPACING_M = 0.02


@dataclass(frozen=True)
class Rotor:
    position_frd_m: Floats
    spin: float  # +1 for a rotor that turns anticlockwise seen from above
    thrust_n_per_rad2_s2: float
    torque_ratio_m: float
    drag_n_per_rad_m: float
    lag_up_s: float
    lag_down_s: float
    max_rad_s: float

    def speed_rad_s(self, output: float) -> float:
        return IDLE_RAD_S + output * (self.max_rad_s - IDLE_RAD_S)


@dataclass(frozen=True)
class Vehicle:
    """The body frame is that of the link base_link, taken as the centre of mass."""

    path: Path
    mass_kg: float
    inertia_kg_m2: Floats  # (3,)
    rotors: tuple[Rotor, ...]
    hull_frd_m: Floats  # (n, 3): points on the collision shapes and the rotor discs
    sensor: Sensor
    base_flu_m: Floats  # where base_link is in the SDF model

    @cached_property
    def reach_m(self) -> float:
        return float(norms(self.hull_frd_m).max())

    @property
    def rest_height_m(self) -> float:
        return float(self.hull_frd_m[:, 2].max())

    @property
    def hover_output(self) -> float:
        lift = sum(rotor.thrust_n_per_rad2_s2 for rotor in self.rotors)
        speed = math.sqrt(self.mass_kg * GRAVITY_M_S2 / lift)
        return (speed - IDLE_RAD_S) / (self.rotors[0].max_rad_s - IDLE_RAD_S)


def load_vehicle(name_or_path: str | Path, ignore_plugins: Collection[str] = ()) -> Vehicle:
    """An SDF model file or folder. A name is looked up as model:// is, so the user's own wins."""
    places = [Path(name_or_path), *(folder / name_or_path for folder in model_folders(Path()))]
    if not (location := next(filter(is_model, places), None)):
        raise InputError(f"the vehicle {name_or_path} is neither a file nor a shipped model")
    reader = Reader(model_file(location))
    model = reader.read("model")
    refuse_moving_plugins(model, ignore_plugins, is_vehicle=True)
    if not model.knows("base_link"):
        raise refuse(model.element, "a vehicle needs a link named base_link")
    base = model.frame_pose("base_link", model.element)
    if not np.allclose(base.rotation, np.eye(3)):
        raise refuse(model.element, "base_link must not be turned within its model")
    body = Pose(rotation=FRD_FROM_FLU) @ base.inverse()
    shapes = ShapeReader(reader.folders, np.eye(3))
    motors = _motor_plugins(model)
    rotor_links = {text_of(motor, "linkName") for motor in motors}

    mass_kg, inertia, hull, sensors = 0.0, np.zeros((3, 3)), [], []
    for scope, name, link in model.links():
        pose = body @ scope.frame_pose(name, link)
        link_kg, link_inertia = _inertia(link, body, scope)
        mass_kg, inertia = mass_kg + link_kg, inertia + link_inertia
        for solid in shapes.of_link(scope, name, "collision"):
            points = body.to_parent(_surface_points(solid))
            hull.append(_swept(points, pose.position_m) if name in rotor_links else points)
        for element in link.findall("sensor"):
            if sensor := read_sensor(element, name, body @ scope.place(element, name)):
                sensors.append(sensor)
    if not hull:
        raise refuse(model.element, "a vehicle needs collisions")
    rotors = tuple(_rotor(motor, model, body) for motor in motors)
    parts = np.diag(inertia), rotors, np.vstack(hull), _as_one(sensors, model), base.position_m
    vehicle = Vehicle(reader.path, mass_kg, *parts)
    if not 0 < vehicle.hover_output < 1:
        raise refuse(model.element, f"these rotors cannot hold {mass_kg:.2f} kg in a hover")
    return vehicle


def _as_one(sensors: list[Sensor], model: Scope) -> Sensor:
    """The one that sees most ahead leads. A cloud needs a frame of each, at the slowest rate."""
    seeing = [sensor for sensor in sensors if not sensor.measures_height]
    seeing.sort(key=lambda s: -float((s.mount_frd.rotation[0] @ s.rays).clip(min=0).sum()))
    if all(sensor.width * sensor.height == 1 for sensor in seeing):
        raise refuse(model.element, "a vehicle needs a depth camera, or a lidar that scans")
    if len({sensor.visibility_mask for sensor in seeing}) > 1:
        raise refuse(model.element, "all range sensors need the same <visibility_mask>")
    rate_hz = min(sensor.rate_hz for sensor in seeing)
    first, *others = (
        replace(
            s, rate_hz=rate_hz, topic=f"/cbfgate/{'scan' if isinstance(s, Lidar) else 'depth'}{i}"
        )
        for i, s in enumerate(seeing)
    )
    return replace(first, others=tuple(others))


def _motor_plugins(model: Scope) -> list[Element]:
    plugins = [plugin for scope in model.walk() for plugin in scope.element.findall("plugin")]
    motors = [plugin for plugin in plugins if "MulticopterMotorModel" in plugin.get("name", "")]
    if len(motors) < 4:
        raise refuse(model.element, "a vehicle needs four or more MulticopterMotorModel plugins")
    return sorted(
        motors, key=lambda m: number(m, "motorNumber", text_of(m, "actuator_number", "0"))
    )


def _rotor(motor: Element, model: Scope, body: Pose) -> Rotor:
    return Rotor(
        (body @ model.frame_pose(text_of(motor, "linkName"), motor)).position_m,
        1.0 if text_of(motor, "turningDirection") == "ccw" else -1.0,
        number(motor, "motorConstant"),
        number(motor, "momentConstant"),
        number(motor, "rotorDragCoefficient", "0"),
        number(motor, "timeConstantUp"),
        number(motor, "timeConstantDown"),
        number(motor, "maxRotVelocity"),
    )


def _inertia(link: Element, body: Pose, scope: Scope) -> tuple[float, Floats]:
    """The link's mass, and its inertia about the body's origin."""
    inertial = link.find("inertial")
    if inertial is None:
        raise refuse(link, "each link of a vehicle needs an <inertial>")
    mass_kg = number(inertial, "mass")
    pose = body @ scope.place(inertial, link.get("name", ""))
    own = np.diag([number(inertial, f"inertia/i{axis}{axis}") for axis in "xyz"])
    arm = pose.position_m
    offset = mass_kg * (arm @ arm * np.eye(3) - np.outer(arm, arm))
    return mass_kg, pose.rotation @ own @ pose.rotation.T + offset


def _surface_points(solid: Solid) -> Floats:
    """Points on the solid's bounding box, in its parent's frame."""
    half = solid.half_size_m
    axes = [np.linspace(-h, h, 2 + int(2 * h / _HULL_SPACING_M)) for h in half]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    return solid.pose_ned.to_parent(grid[np.isclose(np.abs(grid), half).any(axis=1)])


def _swept(blade_frd_m: Floats, hub_frd_m: Floats) -> Floats:
    """The rim of the disc that a blade sweeps."""
    radius_m = float(norms((blade_frd_m - hub_frd_m)[:, :2]).max())
    angles = np.arange(0, 2 * math.pi, _HULL_SPACING_M / radius_m)
    circle: Floats = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return hub_frd_m + radius_m * circle
