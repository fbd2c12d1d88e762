"""An SDF model of a multirotor of which only the mass, the size and the thrust are known.

The rest is scaled from the x500. docs/own-vehicle.md states how.
"""

import math
from collections.abc import Sequence

from lxml import etree

from cbfgate.world._rotors import GRAVITY_M_S2
from cbfgate.world._sdf_writer import add, add_joint
from cbfgate.world.sdf_xml import Element

_TIP_M_S = 140.0  # at full throttle
_TORQUE_PER_DIAMETER = 0.057
_DRAG_PER_S = 0.12  # the deceleration for each m/s, in a hover
_LAG_S, _LAG_PROPELLER_M = 0.0125, 0.28
_GYRATION_PER_ARM = (0.44, 0.44, 0.59)
_LEGS_PER_WHEELBASE = 0.3
_ROTOR_MASS_SHARE = 1e-4
_DRAWN_RAD_S = 100.0  # Gazebo turns a rotor's link slower than the rotor, or it would alias


def multirotor_sdf(
    *,
    mass_kg: float,
    rotors: int,
    coaxial: bool,
    wheelbase_m: float,
    propeller_m: float,
    thrust_n: float,
    legs_m: float | None,
    inertia_kg_m2: Sequence[float] | None,
    motor_lag_s: float | None,
) -> str:
    """The SDF of an X frame with no range sensor. The arguments are the settings of [aircraft]."""
    root = etree.Element("sdf", version="1.9")
    model = etree.SubElement(root, "model", name="aircraft")
    arm_m, rotor_kg = wheelbase_m / 2, _ROTOR_MASS_SHARE * mass_kg
    inertia_kg_m2 = inertia_kg_m2 or [mass_kg * (g * arm_m) ** 2 for g in _GYRATION_PER_ARM]
    body = _add_link(model, "base_link", (0, 0, 0), mass_kg - rotors * rotor_kg, inertia_kg_m2)
    legs_m = legs_m or _LEGS_PER_WHEELBASE * wheelbase_m
    half_m = min(0.1 * arm_m, legs_m / 2)
    _add_part(body, "frame", 0, "box", size=_text(0.8 * arm_m, 0.8 * arm_m, 2 * half_m))
    _add_part(body, "legs", half_m / 2 - legs_m, "box", size=_text(arm_m, arm_m, half_m))

    top_rad_s = _TIP_M_S / (propeller_m / 2)
    hover_rad_s = top_rad_s * math.sqrt(mass_kg * GRAVITY_M_S2 / thrust_n)
    lag_s = motor_lag_s or _LAG_S * max(1.0, propeller_m / _LAG_PROPELLER_M)
    arms = rotors // 2 if coaxial else rotors
    for index in range(rotors):
        is_lower, arm = divmod(index, arms)
        right_rad, name = 2 * math.pi * (arm + 0.5) / arms, f"rotor_{index}"
        place_m = (
            arm_m * math.cos(right_rad),
            -arm_m * math.sin(right_rad),
            half_m * (-1) ** is_lower,
        )
        disc = rotor_kg * propeller_m**2 / 16
        link = _add_link(model, name, place_m, rotor_kg, (disc, disc, 1.9 * disc))
        _add_part(link, "disc", 0, "cylinder", radius=propeller_m / 2, length=0.002)
        joint = add_joint(model, f"{name}_joint", "revolute", "base_link", name)
        add(joint, "axis", xyz="0 0 1")
        motor = add(
            model,
            "plugin",
            actuator_number=index,
            linkName=name,
            jointName=f"{name}_joint",
            turningDirection="cw" if (arm + is_lower) % 2 else "ccw",
            motorType="velocity",
            commandSubTopic="command/motor_speed",
            maxRotVelocity=top_rad_s,
            motorConstant=thrust_n / rotors / top_rad_s**2,
            momentConstant=_TORQUE_PER_DIAMETER * propeller_m,
            timeConstantUp=lag_s,
            timeConstantDown=2 * lag_s,
            rotorDragCoefficient=_DRAG_PER_S * mass_kg / rotors / hover_rad_s,
            rollingMomentCoefficient=0,
            rotorVelocitySlowdownSim=top_rad_s / _DRAWN_RAD_S,
        )
        motor.set("filename", "gz-sim-multicopter-motor-model-system")
        motor.set("name", "gz::sim::systems::MulticopterMotorModel")
    return etree.tostring(root, encoding="unicode")


def _add_link(
    model: Element, name: str, place_m: Sequence[float], mass_kg: float, inertia: Sequence[float]
) -> Element:
    link = add(model, "link", pose=_text(*place_m, 0, 0, 0))
    link.set("name", name)
    moments = dict(zip(("ixx", "iyy", "izz"), inertia, strict=True))
    add(add(link, "inertial", mass=mass_kg), "inertia", **moments)
    return link


def _add_part(link: Element, name: str, up_m: float, shape: str, **sizes: object) -> None:
    for tag in ("collision", "visual"):
        part = add(link, tag, pose=_text(0, 0, up_m, 0, 0, 0))
        part.set("name", f"{name}_{tag}")
        add(add(part, "geometry"), shape, **sizes)
    sensor = add(link, "sensor", always_on="true", update_rate=50)
    sensor.attrib.update({"name": f"{name}_contact", "type": "contact"})
    add(sensor, "contact", collision=f"{name}_collision", topic="/contacts")


def _text(*values: float) -> str:
    return " ".join(f"{value:.9g}" for value in values)
