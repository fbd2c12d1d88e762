"""Whether the autopilot's parameters suit the simulated aircraft."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.rigs.base import Setup
from cbfgate.world.vehicle import Vehicle

RATE_GAINS = ("MC_ROLLRATE_K", "MC_PITCHRATE_K", "MC_YAWRATE_K")
_X500_AGILITY_RAD_S2 = (230.0, 230.0, 16.0)  # which PX4's default gains suit
_SUITED = 2.0  # as they do an aircraft that is within this factor of it
_GAIN_RANGE = (0.01, 5.0)  # PX4's
_CLIMBING_LIFT, _SINKING_LIFT = 1.3, 0.7  # of the weight: 3 m/s^2 each way, as the filter may ask


def _agility_rad_s2(vehicle: Vehicle) -> Floats:
    """The angular acceleration about each axis for a torque setpoint of 1, in a hover."""
    slopes_n = [  # of the thrust, by the output
        2
        * r.thrust_n_per_rad2_s2
        * r.speed_rad_s(vehicle.hover_output)
        * (r.max_rad_s - r.idle_rad_s)
        for r in vehicle.rotors
    ]
    mix = np.linalg.pinv(np.array([rotor.effect for rotor in vehicle.rotors]).T * slopes_n)
    # PX4 scales the columns of its mix so.
    tilt = np.linalg.norm(mix[:, :2], axis=0).max() / math.sqrt(len(slopes_n) / 2)
    return np.asarray(1 / np.array([tilt, tilt, mix[:, 2].max()]) / vehicle.inertia_kg_m2)


def rate_gains(vehicle: Vehicle, given: Mapping[str, float]) -> dict[str, float]:
    """Rate gains for each axis that nobody has tuned, and on which PX4's defaults would make this
    aircraft shake or wallow."""
    curve = given.get("THR_MDL_FAC", 0.0)
    slope = 2 * curve * vehicle.hover_output + 1 - curve  # of the thrust setpoint, by the output
    factors = slope * np.array(_X500_AGILITY_RAD_S2) / _agility_rad_s2(vehicle)
    return {
        name: float(f"{np.clip(factor, *_GAIN_RANGE):.2g}")
        for name, factor in zip(RATE_GAINS, factors, strict=True)
        if not 1 / _SUITED <= factor <= _SUITED
        and not any(name[:-1] + term in given for term in "KPID")
    }


def thrust_for(vehicle: Vehicle, lift: float, given: Mapping[str, float]) -> float:
    """PX4's thrust setpoint for that multiple of the weight, through its curve THR_MDL_FAC."""
    output, curve = vehicle.output_for(lift), given.get("THR_MDL_FAC", 0.0)
    return curve * output**2 + (1 - curve) * output


def require_thrust(setup: Setup, scenario: Collection[str]) -> None:
    """Refuses an MPC_THR_MAX or MPC_THR_MIN under which this aircraft could not climb or sink at 3
    m/s^2. `scenario` names the parameters that the scenario sets on purpose."""
    vehicle, given = setup.vehicle, setup.parameters
    least_cap = min(1, math.ceil(100 * thrust_for(vehicle, _CLIMBING_LIFT, given)) / 100)
    most_floor = math.floor(100 * thrust_for(vehicle, _SINKING_LIFT, given)) / 100
    for name, is_unfit, verb, bound in (
        ("MPC_THR_MAX", given.get("MPC_THR_MAX", 1) < least_cap, "climb", f"{least_cap:g} or more"),
        (
            "MPC_THR_MIN",
            given.get("MPC_THR_MIN", 0) > most_floor,
            "sink",
            f"{most_floor:g} or less",
        ),
    ):
        if is_unfit and name not in scenario:
            origin = setup.options.origins.get(name)
            raise InputError(
                f"{origin + ': ' if origin else ''}{name}={given[name]:g} does not suit the "
                f"simulated aircraft, which hovers at {thrust_for(vehicle, 1, given):.2f} and "
                f"needs {bound} to {verb} and brake. If the value is that of another "
                "aircraft, describe that one under [aircraft] in the settings, or pass "
                f"--param {name}={bound.split()[0]}"
            )
