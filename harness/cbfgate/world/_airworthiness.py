"""Whether PX4 could fly a set of rotors at all. If not, a flight says nothing of the firmware."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.world._rotors import GRAVITY_M_S2, Rotor

_LEAST_LIFT = 1.2  # as a multiple of the weight; with less, nothing is left to climb or brake with
_MOST_LIFT = 15.0  # with more, PX4's least thrust would lift it
_LEAST_TOP_M_S = 4.0
_SIDEWAYS_DEG, _MOST_LEAN_DEG = 80.0, 3.0
_LEAST_LEVER = 0.01  # of a torque, as a share of the arm
_LEAST_SHARE, _MOST_SHARE = 0.25, 0.9  # of the mean thrust, and of a rotor's full thrust


def flaws_of(rotors: Sequence[Rotor], weight_n: float, is_described: bool) -> Iterator[str]:
    """Yields the reasons why these rotors cannot fly. Take only the first: each test assumes that
    those before it passed."""
    axes = np.array([rotor.axis_frd for rotor in rotors])
    cants_deg = np.degrees(np.arccos(np.clip(-axes[:, 2], -1, 1)))
    if cants_deg.max() > _SIDEWAYS_DEG:
        yield (
            f"rotor {cants_deg.argmax()} is canted {cants_deg.max():.0f} degrees from upright. "
            "Only a multirotor whose rotors all lift can be flown"
        )
    full_n = np.array([rotor.max_thrust_n for rotor in rotors])
    lift_n = float(-axes[:, 2] @ full_n)
    canted = f", canted by up to {cants_deg.max():.0f} degrees," if cants_deg.max() >= 0.5 else ""
    if lift_n < _LEAST_LIFT * weight_n:
        hint = ". thrust_n is that of all rotors together, in newtons" if is_described else ""
        yield (
            f"these rotors{canted} cannot hold {weight_n / GRAVITY_M_S2:.3g} kg in a hover with "
            f"thrust to spare: they lift {lift_n:.3g} N, and {_LEAST_LIFT * weight_n:.3g} N is "
            f"needed{hint}"
        )
    if lift_n > _MOST_LIFT * weight_n:
        twice_rad_s = rotors[0].max_rad_s * math.sqrt(2 * weight_n / lift_n)
        yield (
            f"at full speed these rotors lift {lift_n / weight_n:.0f} times the weight, and PX4 "
            f"cannot throttle more than {_MOST_LIFT:g} times down to a hover. "
        ) + (
            "thrust_n is in newtons"
            if is_described
            else "Set each <maxRotVelocity> to the speed at full throttle: "
            f"{twice_rad_s:.3g} would lift twice the weight"
        )
    hover_share = math.sqrt(weight_n / lift_n)
    drag_n_per_m_s = hover_share * sum(rotor.drag_n_per_rad_m * rotor.max_rad_s for rotor in rotors)
    push_n = min(weight_n, math.sqrt(lift_n**2 - weight_n**2))  # level, and tilted 45 degrees
    if drag_n_per_m_s * _LEAST_TOP_M_S > push_n:
        yield (
            f"the rotors' drag holds the vehicle to {push_n / drag_n_per_m_s:.2g} m/s, and the "
            f"scenarios need {_LEAST_TOP_M_S:g}. Each <rotorDragCoefficient> must suit its mass"
        )

    effects = np.array([rotor.effect for rotor in rotors]).T
    arm_m = float(np.hypot(*effects[:2]).max())
    for axis, name in enumerate(("roll", "pitch", "yaw")):
        if not _lever_m(effects, axis) > _LEAST_LEVER * arm_m:
            yield (
                f"these rotors{canted} cannot {name} the vehicle. "
                "Check their places, their cant and each <turningDirection>"
            )
    hover_n = full_n * np.linalg.pinv(effects * full_n)[:, 3] * weight_n
    is_idle, is_spent = hover_n < _LEAST_SHARE * hover_n.mean(), hover_n > _MOST_SHARE * full_n
    for index in np.flatnonzero(is_idle | is_spent):
        yield (
            f"the vehicle is out of balance: to hover, rotor {index} must give "
            f"{hover_n[index] / full_n[index]:.0%} of its thrust. Check the centre of mass, and "
            "each <turningDirection>"
        )
    lean_deg = math.degrees(math.atan2(math.hypot(*(hover_n @ axes)[:2]), weight_n))
    if lean_deg > _MOST_LEAN_DEG:
        yield (
            f"the rotors are canted to one side, so the body would hover {lean_deg:.0f} degrees "
            "off level. Write the model as it stands in a hover"
        )


def _lever_m(effects: Floats, axis: int) -> float:
    """The torque about that axis alone, for each newton by which the thrusts are changed."""
    others = np.delete(effects, axis, axis=0).T
    alone = effects[axis] - others @ np.linalg.lstsq(others, effects[axis], rcond=None)[0]
    return float(np.sqrt(np.mean(alone**2)))
