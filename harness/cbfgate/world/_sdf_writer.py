"""Solids and poses as SDF."""

from collections.abc import Iterable

from lxml import etree

from cbfgate.base.errors import InputError
from cbfgate.world.frames import NED_FROM_ENU, Pose, to_euler
from cbfgate.world.sdf_xml import Element
from cbfgate.world.solids import Solid


def world_sdf(name: str, solids: Iterable[Solid]) -> str:
    """The SDF of a world with these solids on a level floor."""
    root = etree.Element("sdf", version="1.9")
    world = etree.SubElement(root, "world", name=name)
    add(world, "include", uri="model://floor")
    for solid in solids:
        world.extend(etree.fromstring(obstacle_sdf(solid)))
    return etree.tostring(root, encoding="unicode", pretty_print=True)


def obstacle_sdf(solid: Solid) -> str:
    root = etree.Element("sdf", version="1.9")
    model = add(root, "model", static="true", pose=pose_text(solid.pose_ned))
    model.set("name", solid.name)
    link = etree.SubElement(model, "link", name="link")
    for tag in ("collision", "visual"):
        add_shape(etree.SubElement(link, tag, name=tag), solid)
    return etree.tostring(root, encoding="unicode")


def add_shape(part: Element, solid: Solid) -> None:
    x, y, z = solid.half_size_m
    shapes: dict[str, dict[str, object]] = {
        "box": {"size": f"{2 * x} {2 * y} {2 * z}"},
        "cylinder": {"radius": x, "length": 2 * z},
        "sphere": {"radius": x},
    }
    if solid.shape not in shapes:
        raise InputError(f"a {solid.shape} cannot be spawned in Gazebo; put it in the world file")
    add(add(part, "geometry"), solid.shape, **shapes[solid.shape])


def in_enu(pose_ned: Pose) -> Pose:
    return Pose(rotation=NED_FROM_ENU) @ pose_ned


def pose_text(pose_ned: Pose) -> str:
    pose = in_enu(pose_ned)
    return " ".join(f"{value:.9f}" for value in (*pose.position_m, *to_euler(pose.rotation)))


def add(parent: Element, tag: str, **children: object) -> Element:
    element = etree.SubElement(parent, tag)
    for child, text in children.items():
        etree.SubElement(element, child).text = str(text)
    return element


def add_joint(model: Element, name: str, kind: str, parent: str, child: str) -> Element:
    joint = etree.SubElement(model, "joint", name=name, type=kind)
    add(joint, "parent").text, add(joint, "child").text = parent, child
    return joint
