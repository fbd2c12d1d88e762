"""A multirotor and its range sensors, read from an SDF model."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base import assets
from cbfgate.base.arrays import Floats, norms
from cbfgate.base.errors import InputError
from cbfgate.world._airworthiness import flaws_of
from cbfgate.world._hull import surface_points, swept_points
from cbfgate.world._multirotor import multirotor_sdf
from cbfgate.world._rotors import GRAVITY_M_S2 as GRAVITY_M_S2
from cbfgate.world._rotors import IDLE_RAD_S as IDLE_RAD_S
from cbfgate.world._rotors import Rotor as Rotor
from cbfgate.world._rotors import motor_plugins, read_rotor
from cbfgate.world.frames import FRD_FROM_FLU, Pose
from cbfgate.world.sdf_motion import refuse_moving_plugins
from cbfgate.world.sdf_shapes import ShapeReader
from cbfgate.world.sdf_tree import ModelScope, Reader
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

_CENTRED = 0.03  # of the arm: a centre of mass this near the body's origin is taken to be there
_IDLE_SHARE = 1 / 3  # of the hover speed, at most
_WIDEST_M = 6.0


@dataclass(frozen=True)
class Vehicle:
    """A multirotor. Its body frame is at the centre of mass, with the axes of the SDF model."""

    path: Path
    mass_kg: float
    inertia_kg_m2: Floats  # (3,)
    rotors: tuple[Rotor, ...]
    hull_frd_m: Floats  # (n, 3): points on the collision shapes and the rotor discs
    sensor: Sensor
    base_flu_m: Floats  # where the body's link is in the SDF model
    base_link: str = field(default="base_link", kw_only=True)
    centre_flu_m: Floats = field(default_factory=lambda: np.zeros(3), kw_only=True)  # in that link
    sdf: str = field(default="", kw_only=True)  # of one that the settings describe, with no file

    @cached_property
    def reach_m(self) -> float:
        return float(norms(self.hull_frd_m).max())

    @property
    def rest_height_m(self) -> float:
        return float(self.hull_frd_m[:, 2].max())

    @property
    def hover_output(self) -> float:
        return self.output_for(1.0)

    def output_for(self, lift: float) -> float:
        """The motor output at which the rotors lift that multiple of the weight."""
        first = self.rotors[0]
        speed = _first_speed_rad_s(self.rotors, lift * self.mass_kg)
        return (speed - first.idle_rad_s) / (first.max_rad_s - first.idle_rad_s)


def load_vehicle(
    name_or_path: str | Path,
    ignore_plugins: Collection[str] = (),
    aircraft: Mapping[str, Any] | None = None,
    camera: str = "",
) -> Vehicle:
    """An SDF model file or folder. A name is looked up as model:// is, so the user's own wins.

    `aircraft`, the settings of that name, stands in for the model. `camera` names a shipped
    sensor, which stands in for the model's.
    """
    sdf = multirotor_sdf(**aircraft) if aircraft else ""
    reader = Reader(assets.MODELS / "aircraft" if sdf else _file_of(name_or_path), sdf)
    model = reader.read("model")
    refuse_moving_plugins(model, ignore_plugins, is_vehicle=True)
    motors = motor_plugins(model)
    base_link = _body_link(model, motors)
    base = model.frame_pose(base_link, model.element)
    if not np.allclose(base.rotation, np.eye(3)):
        raise refuse(model.element, f"{base_link} must not be turned within its model")
    centre_flu_m = _centre_flu_m(model, motors, base)
    body = Pose(rotation=FRD_FROM_FLU) @ (base @ Pose(centre_flu_m)).inverse()

    mass_kg, inertia = 0.0, np.zeros((3, 3))
    for scope, _, link in model.links():
        link_kg, link_inertia = _inertia(link, body, scope)
        mass_kg, inertia = mass_kg + link_kg, inertia + link_inertia
    if not (np.diag(inertia) > 0).all():
        raise refuse(model.element, "a vehicle needs an <inertia> above 0 about each axis")
    rotors = tuple(read_rotor(motor, model, body) for motor in motors)
    if flaw := next(flaws_of(rotors, mass_kg * GRAVITY_M_S2, bool(sdf)), ""):
        raise InputError(f"[aircraft]: {flaw}") if sdf else refuse(model.element, flaw)

    by_link = {text_of(m, "linkName"): rotor for m, rotor in zip(motors, rotors, strict=True)}
    frame_m, hull_m = _hull(model, ShapeReader(reader.folders, np.eye(3)), body, by_link)
    if camera or sdf:
        sensors = [_shipped_sensor(camera or "flexx2", frame_m, hull_m)]
    else:
        sensors = _sensors(model, body)
    parts = np.diag(inertia), _with_idle_speeds(rotors, mass_kg), hull_m, _as_one(sensors, model)
    origin: dict[str, Any] = {"base_link": base_link, "centre_flu_m": centre_flu_m, "sdf": sdf}
    return Vehicle(reader.path, mass_kg, *parts, base.position_m, **origin)


def _file_of(name_or_path: str | Path) -> Path:
    places = [Path(name_or_path), *(folder / name_or_path for folder in model_folders(Path()))]
    if not (location := next(filter(is_model, places), None)):
        raise InputError(f"the vehicle {name_or_path} is neither a file nor a shipped model")
    return model_file(location)


def _body_link(model: ModelScope, motors: list[Element]) -> str:
    """base_link, or else the link from which the joints lead to the rotors."""
    own = [name for scope, name, _ in model.links() if not scope.path()]
    if "base_link" in own:
        return "base_link"
    joints = [j for s in model.walk() if not s.path() for j in s.element.findall("joint")]
    parents = {text_of(joint, "child"): text_of(joint, "parent") for joint in joints}
    name = rotor = text_of(motors[0], "linkName")
    while parents.get(name) in own:
        name = parents.pop(name)
    if name == rotor:
        raise refuse(motors[0], f"no joint holds {rotor} to a link of the vehicle")
    return name


def _centre_flu_m(model: ModelScope, motors: list[Element], base: Pose) -> Floats:
    inertials = [(scope, name, _inertial(link)) for scope, name, link in model.links()]
    masses_kg = [number(inertial, "mass") for *_, inertial in inertials]
    if min(masses_kg) < 0 or not sum(masses_kg):
        raise refuse(model.element, "a vehicle needs a <mass> above 0, and no negative one")
    places_m = [scope.place(inertial, name).position_m for scope, name, inertial in inertials]
    centre_m = np.average(places_m, axis=0, weights=masses_kg)
    hubs_m = np.array([model.frame_pose(text_of(m, "linkName"), m).position_m for m in motors])
    offset_m: Floats = centre_m - base.position_m
    is_off = np.linalg.norm(offset_m) > _CENTRED * norms((hubs_m - centre_m)[:, :2]).max()
    return offset_m if is_off else np.zeros(3)


def _hull(
    model: ModelScope, shapes: ShapeReader, body: Pose, rotors: Mapping[str, Rotor]
) -> tuple[Floats, Floats]:
    """Points on the vehicle's surface: without the rotors' discs, and with them. A rotor with no
    collision shape is taken as it is drawn."""
    frame: list[Floats] = [np.zeros((1, 3))]
    hull = []
    for scope, name, link in model.links():
        solids, rotor = shapes.of_link(scope, name, "collision"), rotors.get(name)
        for solid in solids or (shapes.of_link(scope, name, "visual") if rotor else ()):
            if 2 * solid.half_size_m.max() > _WIDEST_M:
                size = f"{2 * solid.half_size_m.max():.0f} m across"
                raise refuse(link, f"{solid.name} is {size}; sizes are in metres, after <scale>")
            points = body.to_parent(surface_points(solid))
            frame += [] if rotor else [points]
            hull.append(
                swept_points(points, rotor.position_frd_m, rotor.axis_frd) if rotor else points
            )
    if len(frame) == 1:
        raise refuse(model.element, "a vehicle needs collisions")
    return np.vstack(frame), np.vstack(hull)


def _first_speed_rad_s(rotors: tuple[Rotor, ...], lifted_kg: float) -> float:
    """The first rotor's speed when all lift that mass, each at the same share of its top speed."""
    top_rad_s = rotors[0].max_rad_s
    lift = sum(
        r.thrust_n_per_rad2_s2 * -r.axis_frd[2] * (r.max_rad_s / top_rad_s) ** 2 for r in rotors
    )
    return math.sqrt(lifted_kg * GRAVITY_M_S2 / lift)


def _with_idle_speeds(rotors: tuple[Rotor, ...], mass_kg: float) -> tuple[Rotor, ...]:
    """The rotors with idle speeds, which SDF does not give. Slow rotors get a lower one than the
    x500's, at which they would lift the vehicle."""
    idle_rad_s = min(IDLE_RAD_S, _IDLE_SHARE * _first_speed_rad_s(rotors, mass_kg))
    top_rad_s = rotors[0].max_rad_s
    return tuple(replace(r, idle_rad_s=idle_rad_s * (r.max_rad_s / top_rad_s)) for r in rotors)


def _sensors(model: ModelScope, body: Pose) -> list[Sensor]:
    found = (
        read_sensor(element, name, body @ scope.place(element, name))
        for scope, name, link in model.links()
        for element in link.findall("sensor")
    )
    return [sensor for sensor in found if sensor]


def _shipped_sensor(name: str, frame_frd_m: Floats, hull_frd_m: Floats) -> Sensor:
    """A shipped sensor, mounted on the vehicle: a camera on the nose, and a lidar on top."""
    model = Reader(model_file(assets.MODELS / name)).read("model")
    (sensor,) = _sensors(model, Pose(rotation=FRD_FROM_FLU))
    nose_m, top_m = (frame_frd_m[:, 0].max(), 0, 0), (0, 0, hull_frd_m[:, 2].min())
    place_m = np.array(top_m if isinstance(sensor, Lidar) else nose_m)
    return replace(sensor, mount_frd=Pose(place_m, sensor.mount_frd.rotation))


def _as_one(sensors: list[Sensor], model: ModelScope) -> Sensor:
    """The range sensors as one, led by the sensor that sees most ahead. All take the slowest rate,
    since a cloud needs a frame of each."""
    seeing = [sensor for sensor in sensors if not sensor.measures_height]
    seeing.sort(key=lambda s: -float((s.mount_frd.rotation[0] @ s.rays).clip(min=0).sum()))
    if all(sensor.width * sensor.height == 1 for sensor in seeing):
        raise refuse(
            model.element,
            "a vehicle needs a depth camera, or a lidar that scans. To give it one, set "
            'model = "flexx2" under [camera]',
        )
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


def _inertial(link: Element) -> Element:
    if (inertial := link.find("inertial")) is None:
        raise refuse(link, "each link of a vehicle needs an <inertial>")
    return inertial


def _inertia(link: Element, body: Pose, scope: ModelScope) -> tuple[float, Floats]:
    """The link's mass, and its inertia about the body's origin."""
    inertial = _inertial(link)
    mass_kg = number(inertial, "mass")
    pose = body @ scope.place(inertial, link.get("name", ""))
    own = np.diag([number(inertial, f"inertia/i{axis}{axis}") for axis in "xyz"])
    arm = pose.position_m
    offset = mass_kg * (arm @ arm * np.eye(3) - np.outer(arm, arm))
    return mass_kg, pose.rotation @ own @ pose.rotation.T + offset
