"""The start-up scripts that replace two of PX4's own in a flight's copy of etc/."""

import re
import shutil
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path

from cbfgate.config import _logged_topics
from cbfgate.config.releases import former_name
from cbfgate.link.sockets import Endpoint
from cbfgate.rigs.px4 import hil
from cbfgate.rigs.px4._airframe import parameters_of
from cbfgate.world.vehicle import Vehicle

BOOTED_FILE = "booted"
_PARAMETER_FILE, _SAVED_FILE = "cbfgate.bson", "cbfgate-saved.bson"
_RESET = re.compile(rb"(?m)^[ \t]*param reset_all SYS_AUTOSTART.*$")  # at a first boot
# Each is replaced by a command that does nothing. They would join the user's ROS 2 network.
NEVER_STARTED = ("px4-uxrce_dds_client", "px4-microdds_client", "px4-zenoh")
AIRFRAME = "10016"  # a plain quadrotor; the geometry is then set from the SDF

_UNATTENDED: dict[str, float] = {
    "MAV_SYS_ID": 1,  # whatever the instance
    "NAV_DLL_ACT": 0,  # a scenario's own MAVSDK sends its heartbeats by the host's clock
    "COM_RC_IN_MODE": 1,
    "COM_RCL_EXCEPT": 7,  # missions, hold and offboard need no joystick
    "COM_RC_OVERRIDE": 0,
    "COM_DISARM_PRFLT": -1,
    "COM_SPOOLUP_TIME": 0.2,
    "MPC_TKO_RAMP_T": 0.5,  # the end of the ramp upsets the height, so it must come early
    "SIM_BAT_MIN_PCT": 100,
    "EKF2_MULTI_IMU": 0,  # one estimator in place of six
    "EKF2_MULTI_MAG": 0,
    "SENS_IMU_MODE": 1,
    "SENS_MAG_MODE": 1,
    "EKF2_MAG_TYPE": 1,  # heading only: the full field can settle tens of degrees off after a turn
    "IMU_INTEG_RATE": 250,
    "IMU_GYRO_FFT_EN": 0,
    "MC_AT_EN": 0,
    "IMU_GYRO_CAL_EN": 0,
    "MBE_ENABLE": 0,
    "SDLOG_MODE": 2,  # one log, however often it lands
    "SDLOG_PROFILE": 1,  # without the raw sensors, which are most of the file
}
# Of modules that a build may leave out. It must have every other parameter that the rig sets.
OPTIONAL = ("IMU_GYRO_FFT_EN", "MC_AT_EN", "IMU_GYRO_CAL_EN", "MBE_ENABLE")
_EVERY_CALL_HZ = 1000  # faster than the messages are made, so that no filter call goes unseen
_STREAMS_HZ = {
    "POSITION_TARGET_LOCAL_NED": _EVERY_CALL_HZ,
    "ATTITUDE_TARGET": _EVERY_CALL_HZ,
    "ODOMETRY": 62.5,
    "HEARTBEAT": 10,
    "SYS_STATUS": 10,
    "EXTENDED_SYS_STATE": 10,
    "LOCAL_POSITION_NED": 10,
    "ATTITUDE": 10,
    "GLOBAL_POSITION_INT": 2,
    "HOME_POSITION": 1,
}
_LONG_LOG_MS = 5000
_BRIEF_LOG_MS = {
    **dict.fromkeys(("vehicle_local_position", "vehicle_local_position_groundtruth"), 100),
    **dict.fromkeys(
        ("vehicle_attitude", "vehicle_attitude_groundtruth", "trajectory_setpoint"), 100
    ),
    **dict.fromkeys(("vehicle_status", "vehicle_control_mode", "vehicle_land_detected"), 0),
    **dict.fromkeys(("actuator_armed", "failsafe_flags", "failure_detector_status"), 0),
    "event": 0,
}


def vehicle_parameters(vehicle: Vehicle) -> dict[str, float]:
    return _UNATTENDED | parameters_of(vehicle)


def motor_functions(vehicle: Vehicle, prefix: str) -> dict[str, float]:
    first_motor = 101
    return {f"{prefix}_FUNC{i + 1}": first_motor + i for i in range(len(vehicle.rotors))}


def copy_or_link(source: str, target: str) -> None:
    """Copies a file of etc/, or only links it if it is another airframe's. Those are most of etc/,
    and are never run or rewritten."""
    path = Path(source)
    if path.parent.name == "airframes" and not path.name.startswith(AIRFRAME):
        Path(target).symlink_to(path.absolute())
    else:
        shutil.copy(source, target)


def write_scripts(
    etc: Path,
    parameters: Mapping[str, float],
    start_simulator: str,
    endpoint: Endpoint,
    debug_message: str = "CBF_DEBUG",
) -> None:
    """Writes the start-up scripts that load the parameters, and start the simulator and one MAVLink
    link. PX4's usual links would send to any ground station on this machine."""
    port = endpoint.peer_port
    link = [f"mavlink start -u {port} -o {endpoint.port} -r 4000000 -m custom"]
    streams = ({debug_message: _EVERY_CALL_HZ} if debug_message else {}) | _STREAMS_HZ
    link += [f"mavlink stream -u {port} -s {name} -r {rate}" for name, rate in streams.items()]
    start_up = etc / "init.d-posix" / "rcS"
    # A board loads its saved parameters first, and whatever its scripts then set stays. Only those
    # that describe our simulator are loaded after the airframe's own.
    saved = etc / _SAVED_FILE
    load = b"\\g<0>\nparam import " + bytes(saved)
    text, is_early = _RESET.subn(load, start_up.read_bytes(), count=1)
    late = {k: v for k, v in parameters.items() if _is_of_the_rig(former_name(k))}
    saved.write_bytes(_as_bson(parameters))
    (etc / _PARAMETER_FILE).write_bytes(_as_bson(late if is_early else parameters))
    scripts = {
        "px4-rc.simulator": [f"param import {etc / _PARAMETER_FILE}", start_simulator],
        "px4-rc.mavlink": link,
    }
    for name, lines in scripts.items():
        (etc / "init.d-posix" / name).write_text("\n".join(lines) + "\n")
    # Missions are kept in RAM, as on many boards: laying out their file is a third of the boot.
    text = re.sub(rb"(?m)^dataman start$", b"dataman start -r", text)
    start_up.write_bytes(text + f"\n: > {BOOTED_FILE}\n".encode())


def _is_of_the_rig(name: str) -> bool:
    return name.startswith(("CA_", "PWM_")) or name in hil.PARAMETERS | _UNATTENDED


def restart_the_estimator(etc: Path) -> None:
    """Makes the start-up script restart EKF2, for a clock that starts late. Its first IMU sample is
    then an hour long, and it would wait for minutes of samples before its next step."""
    with (etc / "init.d-posix" / "px4-rc.mavlink").open("a") as script:
        script.write("ekf2 stop\nekf2 start\n")


def run_commands_in_order(etc: Path, programs: Iterable[str]) -> None:
    """Takes the `&` off PX4 commands in the scripts: `ekf2 start &` would race the next line."""
    names = "|".join(re.escape(p.removeprefix("px4-")) for p in programs if p.startswith("px4-"))
    in_background = re.compile(rf"^([ \t]*(?:{names})[ \t][^&#\n]*)&[ \t]*$".encode(), re.M)
    for path in (p for p in etc.glob("init.d*/**/*") if not p.is_symlink() and p.is_file()):
        if b"&" in (text := path.read_bytes()) and in_background.search(text):
            path.write_bytes(in_background.sub(rb"\1", text))


def keep_the_log_brief(
    etc: Path, is_long: bool = False, debug_topic: str = "cbf_debug", others: Iterable[str] = ()
) -> None:
    """Makes PX4 log only a few topics, since its usual ones come to 25 MB a minute. A long flight
    logs most of those only every 5 s."""
    if is_long:  # or the texts of all PX4's events would be a third of the sketch
        (etc / "extras" / "all_events.json.xz").unlink(missing_ok=True)
    least_ms = _LONG_LOG_MS * is_long
    usual = ({debug_topic: 0} if debug_topic else {}) | _BRIEF_LOG_MS
    intervals_ms = {topic: max(ms, least_ms) for topic, ms in usual.items()} | dict.fromkeys(
        others, 0
    )
    _log(etc, intervals_ms)


def log_in_full(etc: Path, others: Iterable[str]) -> None:
    """Makes PX4 log what an aircraft logs for `cbfgate incident`, and the true motion too."""
    _log(etc, _logged_topics.in_full(others) | dict.fromkeys(_logged_topics.OF_A_SIMULATOR, 20))


def _log(etc: Path, intervals_ms: Mapping[str, int]) -> None:
    (file := etc.parent / _logged_topics.FILE_ON_THE_CARD).parent.mkdir(exist_ok=True)
    file.write_text(_logged_topics.as_file(intervals_ms))
    # From v1.18 on the list adds to the profile's topics, and would find no room behind them.
    with (etc / "init.d-posix" / "px4-rc.mavlink").open("a") as script:
        script.write("param set SDLOG_PROFILE 0\n")


def _as_bson(parameters: Mapping[str, float]) -> bytes:
    """The parameters in PX4's own file format, which one `param import` loads."""
    body = b""
    for name, value in parameters.items():
        kind, layout = (b"\x10", "<i") if isinstance(value, int) else (b"\x01", "<d")
        body += kind + name.encode() + b"\0" + struct.pack(layout, value)
    return struct.pack("<i", len(body) + 5) + body + b"\0"
