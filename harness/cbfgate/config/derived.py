"""What PX4's position controller makes of its parameters: some set others, and some cap others."""

from collections.abc import Mapping

# The first of each pair is lowered to the second.
_CAPS = (
    ("MPC_TILTMAX_LND", "MPC_TILTMAX_AIR"),
    ("MPC_XY_CRUISE", "MPC_XY_VEL_MAX"),
    ("MPC_VEL_MANUAL", "MPC_XY_VEL_MAX"),
    ("MPC_VEL_MAN_BACK", "MPC_VEL_MANUAL"),
    ("MPC_VEL_MAN_SIDE", "MPC_VEL_MANUAL"),
    ("MPC_Z_V_AUTO_UP", "MPC_Z_VEL_MAX_UP"),
    ("MPC_Z_V_AUTO_DN", "MPC_Z_VEL_MAX_DN"),
)
MASTERS = ("SYS_VEHICLE_RESP", "MPC_XY_VEL_ALL", "MPC_Z_VEL_ALL")  # each is off while negative


def set_by(master: str, values: Mapping[str, float]) -> dict[str, float]:
    level = values.get(master, -1.0)
    if not level >= 0:
        return {}
    if master == "MPC_XY_VEL_ALL":
        speeds = dict.fromkeys(("MPC_VEL_MANUAL", "MPC_XY_CRUISE", "MPC_XY_VEL_MAX"), level)
        return speeds | {"MPC_VEL_MAN_BACK": -1.0, "MPC_VEL_MAN_SIDE": -1.0}
    if master == "MPC_Z_VEL_ALL":
        shares = {"MPC_Z_V_AUTO_UP": 1, "MPC_Z_VEL_MAX_UP": 1, "MPC_TKO_SPEED": 0.6}
        shares |= {"MPC_Z_V_AUTO_DN": 0.75, "MPC_Z_VEL_MAX_DN": 0.75, "MPC_LAND_SPEED": 0.5}
        return {name: share * level for name, share in shares.items()}
    share = level**2
    spans = {
        "MPC_ACC_HOR": (1, 15),
        "MPC_ACC_HOR_MAX": (2, 15),
        "MPC_MAN_Y_MAX": (80, 450),
        "MPC_ACC_DOWN_MAX": (0.8, 15),
        "MPC_ACC_UP_MAX": (1, 15),
        "MPC_JERK_MAX": (2, 50),
        "MPC_JERK_AUTO": (1, 25),
    }
    return {name: low + share * (high - low) for name, (low, high) in spans.items()} | {
        "MPC_MAN_Y_TAU": max(0.0, 0.5 - share / 1.2),
        "MPC_TILTMAX_AIR": min(89.0, max(45.0, 20 + 50 * share)),
    }


def settled(values: Mapping[str, float]) -> dict[str, float]:
    """The values that PX4 would hold a moment after it was given these."""
    result = dict(values)
    for master in MASTERS:
        result |= set_by(master, values)
    for name, cap in _CAPS:
        if name in result and cap in result:
            result[name] = min(result[name], result[cap])
    return result
