"""The vehicle that Gazebo is given: the user's own bodies and motors, with plain range sensors.

Clips, noise and intrinsics are applied to the frames afterwards, by the code of every rig.
"""

import copy
import math
from itertools import count
from pathlib import Path

import numpy as np
from lxml import etree

from cbfgate.base.arrays import Floats, Table
from cbfgate.world import sdf_xml
from cbfgate.world._sdf_writer import add, add_joint
from cbfgate.world.frames import FRD_FROM_FLU, Pose, to_euler
from cbfgate.world.sdf_motion import flies_the_vehicle
from cbfgate.world.sdf_xml import Element
from cbfgate.world.sensor import Lidar, Sensor
from cbfgate.world.vehicle import Vehicle

_NEAR_M = 0.02
_TWIN_SHARE = 1e-6
_SEEN_BY_SENSORS, _OF_THE_AIRFRAME = 1, 2


def write_vehicle(vehicle: Vehicle, folder: Path, gui: bool) -> Path:
    """Writes the vehicle's SDF and each file that it includes, and returns the top file's path."""
    folders, numbers = sdf_xml.model_folders(vehicle.path.parent), count()

    def write(source: Path, is_top: bool) -> Path:
        root = copy.deepcopy(sdf_xml.parse(source, vehicle.sdf))
        path = folder / f"vehicle{next(numbers)}.sdf"
        _strip(root, gui)
        for element in list(root.iter("include", "mesh")):
            found = sdf_xml.locate(element, folders)
            if element.tag == "include":
                is_own = element.getparent() in list(root) and sdf_xml.is_true(element.get("merge"))
                found = write(sdf_xml.model_file(found), is_top and is_own)
            element.findall("uri")[0].text = str(found)
        for link in root.findall("model/link") if is_top else ():
            if link.get("name") == vehicle.base_link:
                for sensor in vehicle.sensor.all:
                    _add_sensor(link, sensor, vehicle.sensor.rate_hz, vehicle.centre_flu_m)
                if vehicle.base_link != "base_link":
                    _add_base_link(root.findall("model")[0], link, vehicle)
        path.write_bytes(etree.tostring(root, encoding="utf-8", xml_declaration=True))
        return path

    return write(vehicle.path, True)


def _strip(root: Element, gui: bool) -> None:
    """Removes what no rig uses from the SDF, and hides the airframe from the sensors, since a real
    sender masks it."""
    for element in list(root.iter(etree.Element)):
        parent, tag = element.getparent(), str(element.tag)
        is_unused = (
            (tag == "visual" and not gui)
            or (tag == "sensor" and element.get("type") != "contact")
            or (tag == "plugin" and not flies_the_vehicle(element))
            or tag == "visibility_flags"
        )
        if is_unused and parent is not None:
            parent.remove(element)
    for visual in root.iter("visual"):
        add(visual, "visibility_flags").text = str(_OF_THE_AIRFRAME)
    for plugin in root.iter("plugin"):
        for element in plugin.findall("robotNamespace"):
            plugin.remove(element)
        for element in plugin.findall("commandSubTopic"):
            element.text = "command/motor_speed"


def _add_base_link(model: Element, body: Element, vehicle: Vehicle) -> None:
    """Fixes a nearly weightless "base_link" to a body of another name, since Gazebo is asked for
    the link of that name."""
    link = add(model, "link")
    link.set("name", "base_link")
    link.extend(map(copy.deepcopy, body.findall("pose")))
    centre = " ".join(f"{value:.9f}" for value in (*vehicle.centre_flu_m, 0, 0, 0))
    inertial = add(link, "inertial", pose=centre, mass=_TWIN_SHARE * vehicle.mass_kg)
    moment = _TWIN_SHARE * float(vehicle.inertia_kg_m2.min())
    add(inertial, "inertia", ixx=moment, iyy=moment, izz=moment)
    add_joint(model, "cbfgate_base_joint", "fixed", vehicle.base_link, "base_link")


def _add_sensor(link: Element, sensor: Sensor, rate_hz: float, centre_flu_m: Floats) -> None:
    flip = Pose(rotation=FRD_FROM_FLU)
    mount = Pose(centre_flu_m) @ flip @ sensor.mount_frd @ flip
    pose = " ".join(f"{value:.9f}" for value in (*mount.position_m, *to_euler(mount.rotation)))
    element = add(
        link, "sensor", pose=pose, always_on="true", update_rate=rate_hz, topic=sensor.topic
    )
    element.set("name", sensor.topic.replace("/", "_"))
    element.set("type", "gpu_lidar" if isinstance(sensor, Lidar) else "depth_camera")
    if isinstance(sensor, Lidar):
        lidar = add(element, "lidar", visibility_mask=_SEEN_BY_SENSORS)
        scan = add(lidar, "scan")
        for tag, samples, first_rad, sweep_rad in (
            ("horizontal", sensor.width, sensor.first_azimuth_rad, sensor.horizontal_fov_rad),
            ("vertical", sensor.height, sensor.first_elevation_rad, sensor.vertical_fov_rad),
        ):
            add(scan, tag, samples=samples, min_angle=first_rad, max_angle=first_rad + sweep_rad)
        add(lidar, "range", min=_NEAR_M, max=sensor.max_range_m)
        return
    width, height, pitch = _rendered(sensor)
    fov_rad = 2 * math.atan(width * pitch / 2)
    camera = add(element, "camera", horizontal_fov=fov_rad, visibility_mask=_SEEN_BY_SENSORS)
    add(camera, "image", width=width, height=height, format="R_FLOAT32")
    add(camera, "clip", near=_NEAR_M, far=sensor.max_range_m)


def _slopes(sensor: Sensor) -> tuple[Floats, Floats]:
    """The tangent of each column's angle to the right, and of each row's angle downwards."""
    x, y, z = sensor.rays.astype(float)
    return (y / x)[: sensor.width], (z / x)[:: sensor.width]


def _rendered(sensor: Sensor) -> tuple[int, int, float]:
    """The width, height and pitch of a centred image of square pixels that covers the view."""
    pitch = min(
        2 * math.tan(sensor.horizontal_fov_rad / 2) / sensor.width,
        2 * math.tan(sensor.vertical_fov_rad / 2) / sensor.height,
    )
    width, height = (1 + math.ceil(2 * np.abs(s).max() / pitch - 0.01) for s in _slopes(sensor))
    return width, height, pitch


def pixels_of(sensor: Sensor) -> tuple[int, Table | slice]:
    """How many values Gazebo sends, and which of them are the sensor's."""
    width, height, pitch = (sensor.width, sensor.height, 0.0)
    if not isinstance(sensor, Lidar):
        width, height, pitch = _rendered(sensor)
    if (width, height) == (sensor.width, sensor.height):
        return width * height, slice(None)
    columns, rows = (
        np.floor(slopes / pitch + size / 2).astype(int).clip(0, size - 1)
        for slopes, size in zip(_slopes(sensor), (width, height), strict=True)
    )
    return width * height, (rows[:, None] * width + columns).ravel()
