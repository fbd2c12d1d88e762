"""The SDF that Gazebo is given: the world as it was read, the vehicle, and the systems.

It is written from the solids that the checks measure, so that every rig flies the same scene.
"""

from pathlib import Path

import numpy as np
from lxml import etree

from cbfgate.rigs.base import STEP_US
from cbfgate.rigs.gazebo.vehicle_file import write_vehicle
from cbfgate.world import sdf_xml
from cbfgate.world._sdf_writer import add, add_shape, pose_text
from cbfgate.world.frames import FRD_FROM_FLU, NED_FROM_ENU, Pose
from cbfgate.world.mesh import Mesh
from cbfgate.world.scene import World
from cbfgate.world.sdf_xml import Element
from cbfgate.world.vehicle import Vehicle

WORLD, VEHICLE = "cbfgate", "cbfgate_vehicle"

# Topics spell the space as an underscore. No model of a world is likely to have this name.
VEHICLE_ENTITY = VEHICLE.replace("_", " ")
_SCENERY = "cbfgate_scenery"
_NO_SPEED_LIMIT = 1000.0
_BRIDGE_SYSTEMS = {
    "user-commands": "UserCommands",
    "apply-link-wrench": "ApplyLinkWrench",
    "contact": "Contact",
}


def write_world(world: World, vehicle: Vehicle, path: Path, gui: bool) -> None:
    """Writes the world's SDF, with the vehicle in it. The real-time factor is set here, since a
    physics request that names only that would zero gravity."""
    root = etree.Element("sdf", version="1.9")
    scene = etree.SubElement(root, "world", name=WORLD)
    speed_limit = 1.0 if gui else _NO_SPEED_LIMIT
    physics = add(scene, "physics", max_step_size=STEP_US / 1e6, real_time_factor=speed_limit)
    physics.set("type", "dart")
    add(scene, "gravity").text = "0 0 -9.80665"
    add(scene, "wind", linear_velocity=" ".join(map(str, NED_FROM_ENU @ world.wind_ned_m_s)))
    # Handing each system to a thread of its own costs more than the systems do.
    policies = etree.SubElement(
        scene, "{http://gazebosim.org/schema}policies", nsmap={"gz": "http://gazebosim.org/schema"}
    )
    add(policies, "parallel_postupdates").text = "false"
    if gui:
        _add_system(scene, "scene-broadcaster", "SceneBroadcaster")
        sun = add(scene, "light", direction="0.4 0.3 -0.9", diffuse="0.9 0.9 0.9 1")
        sun.attrib.update({"name": "sun", "type": "directional"})
    _add_system(scene, "physics", "Physics")
    _add_system(scene, "sensors", "Sensors", render_engine="ogre2")

    parts = path.absolute().with_name(f"{path.stem}-parts")
    parts.mkdir(exist_ok=True)
    _add_scenery(scene, world, parts, gui)
    body = Pose(np.array([0, 0, world.floor()[1] - vehicle.rest_height_m]), FRD_FROM_FLU)
    pose = pose_text(body @ Pose(-(vehicle.base_flu_m + vehicle.centre_flu_m)))
    add(scene, "include", uri=write_vehicle(vehicle, parts, gui), name=VEHICLE_ENTITY, pose=pose)
    path.write_bytes(etree.tostring(root, encoding="utf-8", xml_declaration=True))


def solid_index(collision: str) -> int | None:
    """The index in `world.solids` of a collision that Gazebo names, or None if it is not there."""
    return int(collision.rpartition("_")[2]) if collision.startswith(f"{_SCENERY}::") else None


def _add_scenery(scene: Element, world: World, folder: Path, gui: bool) -> None:
    model = add(scene, "model", static="true")
    model.set("name", _SCENERY)
    link = etree.SubElement(model, "link", name="link")
    files: dict[Mesh, Path] = {}
    for tag, solids in (("collision", world.solids), ("visual", world.visuals)):
        for index, solid in enumerate(solids):
            part = add(link, tag, pose=pose_text(solid.pose_ned))
            part.set("name", f"{tag}_{index}")
            if solid.mesh and solid.mesh not in files:
                files[solid.mesh] = folder / f"mesh{len(files)}.stl"
                files[solid.mesh].write_bytes(solid.mesh.as_stl())
            if solid.mesh:
                add(add(part, "geometry"), "mesh", uri=files[solid.mesh])
            elif solid.shape == "plane":
                add(add(part, "geometry"), "plane", normal="0 0 1")
            else:
                add_shape(part, solid)
            if gui and tag == "visual":
                add(part, "material", ambient="0.4 0.4 0.4 1", diffuse="0.7 0.7 0.7 1")


def remove_sensors_system(path: Path) -> None:
    """Removes the Sensors system from the world's file, since the Stepper runs that itself."""
    root = sdf_xml.parse(path)
    scene = root.findall("world")[0]
    scene.remove(scene.findall("plugin[@name='gz::sim::systems::Sensors']")[0])
    path.write_bytes(etree.tostring(root, encoding="utf-8", xml_declaration=True))


def add_bridge_systems(path: Path) -> None:
    """Adds the systems that a stock server needs for the commands, forces, contacts and poses which
    the Stepper handles itself."""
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
