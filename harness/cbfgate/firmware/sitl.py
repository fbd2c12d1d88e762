"""What a multicopter in simulation does without. Whatever else a fork has added is built."""

import re
from collections.abc import Iterable

BOARD_FILE = "boards/px4/sitl/default.px4board"
_UNUSED_SUBMODULES = re.compile(
    r"""(?!src/).* | src/drivers/.* | src/lib/(cdrstream|crypto|rl_tools|tensorflow\w*)/.*
    | src/modules/(\w+dds_client|zenoh|simulation|mc_raptor)/.* | src/lib/\w+/\w+/.+""",
    re.VERBOSE,
)
_UNUSED_OPTIONS = re.compile(
    r"""CONFIG_( BOARD_(TESTING|ETHERNET) | (DRIVERS|EXAMPLES)_\w+ | SYSTEMCMDS_(?!PARAM=)\w+
    | COMMON_SIMULATION | FIGURE_OF_EIGHT | MODE_NAVIGATOR_VTOL_TAKEOFF
    | MODULES_( (AIRSHIP|AIRSPEED|FW|ROVER|UUV|VTOL|GYRO|SIMULATION)_\w+ | \w+DDS_CLIENT | ZENOH
      | ATTITUDE_ESTIMATOR_Q | CAMERA_FEEDBACK | DIFFERENTIAL_DRIVE | GIMBAL | REPLAY
      | (LANDING_TARGET|LOCAL_POSITION|MAG_BIAS|VISION_TARGET)_ESTIMATOR
      | MC_AUTOTUNE_ATTITUDE_CONTROL
      | PAYLOAD_DELIVERER | TEMPERATURE_COMPENSATION ))=""",
    re.VERBOSE,
)
_SIMULATION = ("BATTERY_SIMULATOR", "PWM_OUT_SIM", "SIMULATOR_MAVLINK")


def needs_submodule(path: str) -> bool:
    return not _UNUSED_SUBMODULES.fullmatch(path)


def board_config(patched: str, original: str, modules: Iterable[str] = ()) -> str:
    """The SITL board file without the unused options; a line that the user's own patch adds stays.
    `modules` are the further simulation modules that this release needs."""
    stock = set(original.split())
    kept = [
        line
        for line in map(str.strip, patched.splitlines())
        if not (_UNUSED_OPTIONS.match(line) and line in stock)
    ]
    needed = [f"CONFIG_MODULES_SIMULATION_{name}=y" for name in (*_SIMULATION, *modules)]
    return "\n".join(dict.fromkeys([*kept, *needed])) + "\n"
