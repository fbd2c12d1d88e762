"""The SDF that Gazebo is given: the user's world as it is, plus the vehicle and the systems."""

import copy
from pathlib import Path

import numpy as np
from lxml import etree

from cbfgate.rigs.base import STEP_US
from cbfgate.world import sdf_xml
from cbfgate.world.frames import FRD_FROM_FLU, Pose
from cbfgate.world.scene import World
from cbfgate.world.sdf_writer import add, pose_text
from cbfgate.world.sdf_xml import Element
from cbfgate.world.vehicle import Vehicle

WORLD, VEHICLE = "cbfgate", "cbfgate_vehicle"

# Topics spell the space as an underscore. No model of a world is likely to have this name.
VEHICLE_ENTITY = VEHICLE.replace("_", " ")
_NO_SPEED_LIMIT = 1000.0
_BRIDGE_SYSTEMS = {
    "user-commands": "UserCommands",
    "apply-link-wrench": "ApplyLinkWrench",
    "contact": "Contact",
}
_SET_BY_US = ("physics", "plugin", "gui", "spherical_coordinates", "gravity")


def write_world(world: World, vehicle: Vehicle, path: Path, gui: bool) -> None:
    """The speed is set here, because a physics request that names only it zeroes gravity."""
    source = sdf_xml.parse(world.path)
    folders = sdf_xml.model_folders(world.path.parent)
    for element in source.iter("include", "mesh"):  # the copy lies elsewhere, and may not download
        if element.find("uri") is not None:
            element.findall("uri")[0].text = str(sdf_xml.locate(element, folders))
    root = copy.deepcopy(source)
    scene = root.findall("world")[0]
    scene.set("name", WORLD)
    for child in [child for child in scene if child.tag in _SET_BY_US]:
        scene.remove(child)

    speed_limit = 1.0 if gui else _NO_SPEED_LIMIT
    physics = add(scene, "physics", max_step_size=STEP_US / 1e6, real_time_factor=speed_limit)
    physics.set("type", "dart")
    add(scene, "gravity").text = "0 0 -9.80665"
    # Handing each system to a thread of its own costs more than the systems do.
    policies = etree.SubElement(
        scene, "{http://gazebosim.org/schema}policies", nsmap={"gz": "http://gazebosim.org/schema"}
    )
    add(policies, "parallel_postupdates").text = "false"
    if gui:
        _add_system(scene, "scene-broadcaster", "SceneBroadcaster")
    _add_system(scene, "physics", "Physics")
    _add_system(scene, "sensors", "Sensors", render_engine="ogre2")

    body = Pose(np.array([0, 0, world.floor()[1] - vehicle.rest_height_m]), FRD_FROM_FLU)
    pose = pose_text(body @ Pose(-vehicle.base_flu_m))
    add(scene, "include", uri=vehicle.path, name=VEHICLE_ENTITY, pose=pose)
    path.write_bytes(etree.tostring(root, encoding="utf-8", xml_declaration=True))


def add_bridge_systems(path: Path) -> None:
    """Those through which a stock server is told and asked what the Stepper does itself."""
    root = sdf_xml.parse(path)
    scene = root.findall("world")[0]
    for file, name in _BRIDGE_SYSTEMS.items():
        _add_system(scene, file, name)
    _add_system(
        scene.findall("include")[-1],
        "pose-publisher",
        "PosePublisher",
        publish_link_pose="false",
        publish_model_pose="true",
        publish_nested_model_pose="true",  # some releases publish no model without it
    )
    path.write_bytes(etree.tostring(root, encoding="utf-8", xml_declaration=True))


def _add_system(parent: Element, file: str, name: str, **settings: object) -> None:
    plugin = add(parent, "plugin", **settings)
    plugin.set("filename", f"gz-sim-{file}-system")
    plugin.set("name", f"gz::sim::systems::{name}")
