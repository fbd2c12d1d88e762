"""A multirotor's rotors, read from the MulticopterMotorModel plugins of an SDF model."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.world.frames import Pose
from cbfgate.world.sdf_tree import ModelScope
from cbfgate.world.sdf_xml import Element, is_true, number, numbers, refuse, text_of

GRAVITY_M_S2 = 9.80665
IDLE_RAD_S = 150.0  # the rotor speed of output 0, as PX4's x500 airframe sets it
_UP_FRD = (0.0, 0.0, -1.0)
_MOST_ROTORS = 12  # that PX4 drives
_SAME_AXIS_DEG = 2.0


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
    idle_rad_s: float = field(default=IDLE_RAD_S, kw_only=True)
    axis_frd: tuple[float, ...] = field(default=_UP_FRD, kw_only=True)  # along its thrust

    def speed_rad_s(self, output: float) -> float:
        return self.idle_rad_s + output * (self.max_rad_s - self.idle_rad_s)

    @property
    def max_thrust_n(self) -> float:
        return self.thrust_n_per_rad2_s2 * self.max_rad_s**2

    @property
    def effect(self) -> Floats:
        """For a newton of thrust: the torques about x, y and z in N m, and the lift in N."""
        axis = np.array(self.axis_frd)
        torque = np.cross(self.position_frd_m, axis) - self.spin * self.torque_ratio_m * axis
        return np.append(torque, -axis[2])


def motor_plugins(model: ModelScope) -> list[Element]:
    """The model's motor plugins, in the order of their numbers."""
    motors = []
    for scope in model.walk():
        for plugin in scope.element.findall("plugin"):
            if "MulticopterMotorModel" not in plugin.get("name", ""):
                continue
            if scope.path():
                raise refuse(scope.placer, 'include the model with the motors with merge="true"')
            motors.append(plugin)
    if not 4 <= len(motors) <= _MOST_ROTORS:
        raise refuse(
            model.element,
            f"a vehicle needs four or more MulticopterMotorModel plugins, and PX4 drives "
            f"{_MOST_ROTORS} at most. This one has {len(motors)}",
        )
    return sorted(
        motors, key=lambda m: number(m, "motorNumber", text_of(m, "actuator_number", "0"))
    )


def read_rotor(motor: Element, model: ModelScope, body: Pose) -> Rotor:
    """The rotor that a motor plugin describes. As in Gazebo, it pushes along its link's z axis."""
    link = model.frame_pose(text_of(motor, "linkName"), motor)
    _require_one_axis(motor, model, link.rotation[:, 2])
    if text_of(motor, "turningDirection") not in ("cw", "ccw"):
        raise refuse(motor, "<turningDirection> is cw or ccw")
    if (kind := text_of(motor, "motorType", "velocity")) != "velocity":
        raise refuse(motor, f"Gazebo gives no thrust for the <motorType> {kind}; write velocity")
    pose = body @ link
    rotor = Rotor(
        pose.position_m,
        1.0 if text_of(motor, "turningDirection") == "ccw" else -1.0,
        _positive(motor, "motorConstant"),
        number(motor, "momentConstant"),
        number(motor, "rotorDragCoefficient", "0"),
        _positive(motor, "timeConstantUp", "0.0125"),  # Gazebo's defaults
        _positive(motor, "timeConstantDown", "0.025"),
        _positive(motor, "maxRotVelocity"),
    )
    axis = pose.rotation[:, 2]
    is_upright = np.allclose(axis, _UP_FRD, rtol=0, atol=1e-9)
    return rotor if is_upright else replace(rotor, axis_frd=tuple(axis.tolist()))


def _positive(motor: Element, tag: str, default: str | None = None) -> float:
    if (value := number(motor, tag, default)) <= 0:
        raise refuse(motor, f"<{tag}> must be positive")
    return value


def _require_one_axis(motor: Element, model: ModelScope, thrust_axis: Floats) -> None:
    """Refuses a rotor whose joint is not along its link's z axis: the thrust would swing round."""
    name = text_of(motor, "jointName", "")
    for scope in model.walk():
        for joint in (j for j in scope.element.findall("joint") if j.get("name") == name):
            xyz = joint.find("axis/xyz")
            if xyz is not None and xyz.get("expressed_in"):
                frame = scope.frame_pose(xyz.get("expressed_in", ""), xyz)
            elif is_true(joint.findtext("axis/use_parent_model_frame")):
                frame = scope.pose()
            else:
                frame = scope.place(joint, text_of(joint, "child"))
            axis = frame.rotation @ numbers(joint, "axis/xyz", 3, "0 0 1")
            across = float(np.linalg.norm(np.cross(axis, thrust_axis)))
            off_deg = math.degrees(math.atan2(across, abs(axis @ thrust_axis)))
            if off_deg > _SAME_AXIS_DEG:
                raise refuse(
                    joint,
                    f"{name} turns about an axis {off_deg:.0f} degrees from the z of its link, "
                    "along which the rotor pushes. To cant a rotor, turn both",
                )
