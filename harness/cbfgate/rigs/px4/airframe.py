"""A vehicle, as the parameters that describe it to PX4."""

import math

from cbfgate.world.vehicle import Vehicle


def _parameters_of(vehicle: Vehicle) -> dict[str, float]:
    parameters: dict[str, float] = {"CA_ROTOR_COUNT": len(vehicle.rotors)}
    parameters["MPC_THR_HOVER"] = round(vehicle.hover_output, 3)
    for index, rotor in enumerate(vehicle.rotors):
        parameters[f"CA_ROTOR{index}_PX"] = float(rotor.position_frd_m[0])
        parameters[f"CA_ROTOR{index}_PY"] = float(rotor.position_frd_m[1])
        parameters[f"CA_ROTOR{index}_KM"] = math.copysign(0.05, rotor.spin)
    return parameters
