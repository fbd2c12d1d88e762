"""Every rig keeps a world's models still, so a file in which something would move is refused."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.world import sdf_xml
from cbfgate.world.sdf_tree import ModelScope
from cbfgate.world.sdf_xml import Element, is_true, refuse
from cbfgate.world.solids import Solid

# These only sense, publish or draw. The words are those of a plugin's name or file.
_STILL = re.compile(
    r"physics|sensors?|usercommands|scenebroadcaster|contact|imu|airpressure|airspeed|navsat|gps"
    r"|magnetometer|altimeter|barometer|forcetorque|applylinkwrench|logrecord|label|thermal"
    r"|(pose|jointstate|odometry)publisher|opticalflow|gstcamera|camera(videorecorder)?|touch"
    r"|logicalcamera|lensflare|groundtruth|motorfailure|linearbattery|ros(init|state|factory"
    r"|properties)|performerdetector|shaderparam|modelphotoshoot|dummy|mavlinkinterface"
)
_OF_A_VEHICLE = re.compile(r"multicoptermotormodel|jointpositioncontroller")
# Flight controllers that run in Gazebo, whose place the autopilot takes.
_REPLACED = re.compile(r"multicopter[a-z]*control(ler)?")
_WRAPPING = re.compile(r"\A(lib)?(gzsim|ign(ition)?gazebo|gazebo)?\d*|(plugin|system)*(so)?\Z")
_SETTLING_M = 0.1
_EARTH_M_S2 = np.array([0, 0, -9.80665])


def flies_the_vehicle(plugin: Element) -> bool:
    return any(map(_OF_A_VEHICLE.fullmatch, _words(plugin)))


def _words(plugin: Element) -> list[str]:
    """The plugin's file and class name, each cut down to a bare word such as "imu". A name with no
    "::" is left out, since in Gazebo Classic it is whatever its user likes."""
    name, file = plugin.get("name", ""), plugin.get("filename", "").rpartition("/")[2]
    spelt = [file, name.rpartition("::")[2]] if "::" in name else [file]
    return [_WRAPPING.sub("", re.sub(r"[^a-z0-9]", "", each.lower())) for each in spelt]


def refuse_moving_plugins(
    root: ModelScope, ignored: Collection[str], is_vehicle: bool = False
) -> None:
    for scope in root.walk():
        holders = [scope.element] if scope.include is None else [scope.element, scope.include]
        for plugin in (p for holder in holders for p in holder.findall("plugin")):
            name, file = plugin.get("name", ""), plugin.get("filename", "")
            is_still = (
                any(map(_STILL.fullmatch, _words(plugin))) and plugin.find("persistent") is None
            )
            is_ignored = {name, name.rpartition("::")[2], file} & {*ignored}
            is_flown = flies_the_vehicle(plugin) or any(map(_REPLACED.fullmatch, _words(plugin)))
            if not (is_still or is_ignored or (is_vehicle and is_flown)):
                raise refuse(
                    plugin,
                    f"cannot simulate the plugin {name} ({file}) of {scope.name}. If it moves "
                    "nothing, list it in ignore_plugins under [world]",
                )


def wind_enu_m_s(world: Element) -> Floats:
    """The world's wind. Also refuses any gravity but the Earth's, which no rig simulates."""
    for path in ("gravity", "physics/gravity"):
        if np.abs(sdf_xml.numbers(world, path, 3, "0 0 -9.8") - _EARTH_M_S2).max() > 0.1:
            raise refuse(world.findall(path)[0], "<gravity> must be the Earth's, straight down")
    return sdf_xml.numbers(world, "wind/linear_velocity", 3, "0 0 0")


def refuse_falling_models(root: ModelScope, solids: Mapping[ModelScope, list[Solid]]) -> None:
    """Refuses a model that is not static and rests on nothing. One that rests on something may
    stay, since any touch of it fails the flight anyway."""
    bounds = {solid: solid.bounds_ned_m() for found in solids.values() for solid in found}
    for model in root.models.values():
        own = {solid for scope in model.walk() for solid in solids.get(scope, ())}
        if not own or _is_held(model):
            continue
        low = np.min([bounds[solid][0] for solid in own], axis=0)
        high = np.max([bounds[solid][1] for solid in own], axis=0)
        for other, (near, far) in bounds.items():
            is_under = near[2] <= high[2] + _SETTLING_M and far[2] > high[2] - 1e-3
            if (
                other not in own
                and is_under
                and (near <= high)[:2].all()
                and (far >= low)[:2].all()
            ):
                break
        else:
            raise refuse(
                model.placer,
                f"{model.name} is not static and rests on nothing, so Gazebo would let it fall. "
                "Give it <static>true</static>",
            )


def _is_held(model: ModelScope) -> bool:
    said = model.include.findtext("static") if model.include is not None else None
    if is_true(model.element.findtext("static") if said is None else said):
        return True
    if any(sdf_xml.text_of(j, "parent", "") == "world" for j in model.element.findall("joint")):
        return True
    world = model.parent.element if model.parent else model.element
    for joint in world.findall("joint"):
        child = sdf_xml.text_of(joint, "child", "").partition("::")[0]
        if child == model.name and sdf_xml.text_of(joint, "parent", "") == "world":
            return True
    links = model.element.findall("link")
    floats = (
        is_true(k.findtext("kinematic")) or not is_true(k.findtext("gravity", "1")) for k in links
    )
    return all(floats) and all(map(_is_held, model.models.values()))
