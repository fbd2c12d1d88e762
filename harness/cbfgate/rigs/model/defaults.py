"""The parameters that the model autopilot simulates, at PX4's defaults."""

from cbfgate.filters import registry
from cbfgate.filters._companion import CompanionFilter

_POSITION = {
    "MPC_XY_P": 0.95,
    "MPC_XY_VEL_P_ACC": 1.8,
    "MPC_XY_VEL_I_ACC": 0.4,
    "MPC_XY_VEL_D_ACC": 0.2,
    "MPC_XY_VEL_MAX": 12.0,
    "MPC_Z_P": 1.0,
    "MPC_Z_VEL_P_ACC": 4.0,
    "MPC_Z_VEL_I_ACC": 2.0,
    "MPC_Z_VEL_D_ACC": 0.0,
    "MPC_Z_VEL_MAX_UP": 3.0,
    "MPC_Z_VEL_MAX_DN": 1.5,
    "MPC_VELD_LP": 5.0,
    "MPC_THR_HOVER": 0.5,
    "MPC_THR_MIN": 0.12,
    "MPC_THR_MAX": 1.0,
    "MPC_THR_XY_MARG": 0.3,
    "MPC_TILTMAX_AIR": 45.0,
}
_STICKS = {
    "MPC_VEL_MANUAL": 10.0,
    "MPC_ACC_HOR": 3.0,
    "MPC_JERK_MAX": 8.0,
    "MPC_MAN_Y_MAX": 150.0,
    "MPC_HOLD_DZ": 0.1,
    "MPC_XY_MAN_EXPO": 0.6,
    "MPC_Z_MAN_EXPO": 0.6,
    "MPC_YAW_EXPO": 0.6,
}
_ATTITUDE_GAINS = {  # roll, pitch, yaw
    "_P": (6.5, 6.5, 2.8),
    "RATE_MAX": (220.0, 220.0, 200.0),
    "RATE_K": (1.0, 1.0, 1.0),
    "RATE_P": (0.15, 0.15, 0.2),
    "RATE_I": (0.2, 0.2, 0.1),
    "RATE_D": (0.003, 0.003, 0.0),
}


def parameters(filter_name: str) -> dict[str, float]:
    attitude = {
        f"MC_{axis}{suffix}": value
        for suffix, values in _ATTITUDE_GAINS.items()
        for axis, value in zip(("ROLL", "PITCH", "YAW"), values, strict=True)
    }
    filter_ = registry.named(filter_name)
    is_outside = isinstance(filter_, CompanionFilter)  # the model's own filter then stays off
    own = dict((registry.AUTHORS if is_outside else registry.modelled(filter_)).defaults)
    others = {"MC_YAW_WEIGHT": 0.4, "EKF2_GPS_DELAY": 110.0}
    return own | _POSITION | _STICKS | attitude | others
