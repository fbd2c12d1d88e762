"""A vehicle, as the parameters that describe it to PX4."""

import numpy as np

from cbfgate.world.vehicle import Vehicle

_USUAL_KM, _USUAL_CT = 0.05, 6.5  # PX4 takes only the ratios between rotors from these


def parameters_of(vehicle: Vehicle) -> dict[str, float]:
    """PX4's parameters for the vehicle's rotors and hover thrust. A canted rotor is given as the
    upright one that has the same lift and torques."""
    parameters: dict[str, float] = {"CA_ROTOR_COUNT": len(vehicle.rotors)}
    parameters["MPC_THR_HOVER"] = round(vehicle.hover_output, 3)
    effects = np.array([rotor.effect for rotor in vehicle.rotors])
    roll_m, pitch_m, yaw_m = (effects[:, :3] / effects[:, 3:]).T
    lifts_n = effects[:, 3] * [rotor.max_thrust_n for rotor in vehicle.rotors]
    for index in range(len(vehicle.rotors)):
        name = f"CA_ROTOR{index}"
        parameters[f"{name}_PX"] = float(pitch_m[index])
        parameters[f"{name}_PY"] = float(-roll_m[index])
        parameters[f"{name}_KM"] = float(_USUAL_KM * (yaw_m[index] / np.abs(yaw_m).max()))
        if not np.allclose(lifts_n, lifts_n[0]):
            parameters[f"{name}_CT"] = float(_USUAL_CT * lifts_n[index] / lifts_n.mean())
    return parameters
