"""One PX4 SITL process, with an instance number, ports and a folder that are its alone."""

import fcntl
import os
import random
import re
import shutil
import signal
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path

from cbfgate import _native
from cbfgate.base._scratch import scratch_folder
from cbfgate.base.errors import FirmwareError, InputError, RigError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import Child
from cbfgate.filters import registry
from cbfgate.filters._companion import of_px4
from cbfgate.firmware import marks
from cbfgate.firmware.build import TWIN_KEY, Build, described
from cbfgate.link.sockets import Endpoint
from cbfgate.rigs._matching import thrust_for
from cbfgate.rigs.base import CONSOLE_LOG, FULL_LOG_VARIABLE, ULOG, Setup
from cbfgate.rigs.claims import claim
from cbfgate.rigs.px4 import _boot as boot
from cbfgate.rigs.px4 import memory_errors
from cbfgate.rigs.px4.link import Px4Link

# People count their instances from 0.
_INSTANCES = range(100, 240)
_COMMAND = Path(_native.__file__).with_name("px4-command")
SCHEDULER = _COMMAND.with_name("libpx4-scheduler.so")
_MOST_REPEATS, _BATCH_BYTES = 10, 2**16
_DYING_S = 10.0
_SYMBOLS_WITHIN_BYTES = 2**22
_PX4_LOCK = "/tmp/px4_lock-{}"  # PX4 has these two paths built in
_PX4_SOCKET = "/tmp/px4-sock-{}"


class Px4Process:
    """A running PX4. `start_simulator` is the shell text that connects it to its world. With
    `turns`, a socket, PX4 runs under our scheduler and has no other link."""

    def __init__(
        self,
        setup: Setup,
        cleanup: ExitStack,
        start_simulator: str,
        rig_parameters: Mapping[str, float],
        environment: Mapping[str, str],
        turns: int | None = None,
    ) -> None:
        build = Build.at(setup.options.px4)
        self.log = setup.folder / CONSOLE_LOG
        for earlier in (self.log, setup.folder / ULOG, setup.folder / memory_errors.SANITIZER_LOG):
            earlier.unlink(missing_ok=True)
        instance = _claim_instance(cleanup)
        self._endpoint = endpoint = Endpoint()
        cleanup.callback(endpoint.close)
        if turns is not None:
            endpoint.peer_port = _native.TELEMETRY_PORT
        self.link = Px4Link(endpoint)

        work = cleanup.enter_context(scratch_folder("cbfgate-px4-"))
        cleanup.callback(_keep_ulog, work, setup.folder)
        cleanup.callback(_keep_findings, work, setup.folder)
        marks.prepare(work)
        cleanup.callback(marks.keep, work, setup.folder)
        cleanup.callback(_drop_repeats, self.log)
        self._work, self._booted_file = work, work / boot.BOOTED_FILE
        shutil.copytree(build.folder / "etc", work / "etc", copy_function=boot.copy_or_link)
        (work / "bin").mkdir()
        for program in build.binary.parent.iterdir():
            stand_in = shutil.which("true") if program.name in boot.NEVER_STARTED else None
            is_command = program.name.startswith("px4-") and program.samefile(build.binary)
            target = stand_in or (
                _COMMAND if is_command and os.access(_COMMAND, os.X_OK) else program
            )
            (work / "bin" / program.name).symlink_to(target)
        hover = {"MPC_THR_HOVER": round(thrust_for(setup.vehicle, 1, setup.parameters), 3)}
        wanted = {
            **boot.vehicle_parameters(setup.vehicle),
            **hover,
            **rig_parameters,
            **setup.parameters,
        }
        wanted = of_px4(wanted, filter_ := registry.of(setup.options))
        self.system_id = int(wanted["MAV_SYS_ID"])
        wanted = build.release.translated(wanted)
        parameters = {
            name: type(build.parameters[name])(value)
            for name, value in wanted.items()
            if name in build.parameters
        }
        self._lacked = sorted(wanted.keys() - parameters.keys() - {*boot.OPTIONAL})
        message, topic = (filter_.debug.name, filter_.debug.topic) if filter_.debug else ("", "")
        boot.write_scripts(work / "etc", parameters, start_simulator, endpoint, message)
        if setup.uptime_s and build.release.integrates_since_power_on:
            boot.restart_the_estimator(work / "etc")
        flown = filter_, *registry.beside(filter_, setup.parameters)
        topics = [name for each in flown for name in each.log_topics]
        if setup.logs_in_full or FULL_LOG_VARIABLE in os.environ:
            boot.log_in_full(work / "etc", [topic, *topics])
        else:
            boot.keep_the_log_brief(work / "etc", setup.is_long, topic, topics)

        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PX4_", "ROS_"))}
        env = inherited | {"PX4_SIM_MODEL": "none_iris", "PX4_SYS_AUTOSTART": boot.AIRFRAME}
        env["PATH"] = f"{work / 'bin'}{os.pathsep}{os.defpath}"
        env |= memory_errors.environment(work) if build.is_sanitized else {}
        command: list[str | Path] = [work / "bin" / "px4", "-d", "-i", str(instance), work / "etc"]
        if turns is not None:
            boot.run_commands_in_order(work / "etc", [p.name for p in (work / "bin").iterdir()])
            # By a link, since the loader splits this variable at spaces.
            (work / SCHEDULER.name).symlink_to(SCHEDULER)
            env |= {"LD_PRELOAD": f"./{SCHEDULER.name}", _native.SCHEDULER_VARIABLE: str(turns)}
        try:
            passed = () if turns is None else (turns,)
            self._child = Child(command, self.log, work, env | dict(environment), passed)
        except OSError as error:
            raise InputError(f"cannot start {build.binary}: {error.strerror}") from None
        cleanup.callback(self._child.stop)

    def require_parameters(self) -> None:
        """Refuses firmware that lacks a parameter which the rig must set. Call this after the boot,
        since a PX4 that cannot even start gives a more useful error."""
        if self._lacked:
            raise InputError(
                f"this firmware has no {', '.join(self._lacked)}, which the rig must set. It is "
                "of a PX4 release that cbfgate does not know, or leaves out a module that it needs"
            )

    def death(self) -> str | None:
        """How PX4 ended, or None while it runs."""
        return None if self._child.exit_code() is None else f"PX4 {self._child.describe_exit()}"

    def await_death(self) -> str:
        """Waits up to 10 s for PX4 to end after its link has closed, and returns how it ended."""
        deadline = time.monotonic() + _DYING_S
        while not (death := self.death()) and time.monotonic() < deadline:
            time.sleep(0.01)
        return death or "PX4 closed its link to the simulator"

    def activity(self) -> tuple[float, bool]:
        """PX4's CPU time so far, and whether it sleeps rather than waits for a core or a disk."""
        state, *fields = (
            Path(f"/proc/{self._child.pid}/stat").read_text().rpartition(")")[2].split()
        )
        return (int(fields[10]) + int(fields[11])) / os.sysconf("SC_CLK_TCK"), state not in "RD"

    def name_the_busy_thread(self) -> None:
        """Has our scheduler write the busy thread's name to the log, and end PX4."""
        os.kill(self._child.pid, signal.SIGXCPU)
        self.await_death()

    def has_booted(self) -> bool:
        """Whether PX4's start-up script has ended. Raises if it never will."""
        if re.search(r"bind.* failed", self.log.read_text(errors="replace")):
            raise RigError(f"another program took UDP port {self._endpoint.peer_port} from PX4")
        if death := self.death():
            if errors := memory_errors.errors_in(memory_errors.written_in(self._work)):
                raise FirmwareError(f"{death} while starting, after {errors[0]}")
            raise InputError(f"{death} while starting. {self.log} ends:\n{last_lines(self.log)}")
        return self._booted_file.exists()


@cache
def why_unscheduled(binary: Path) -> str:
    """Why that PX4 cannot run under our scheduler, or "" if it can."""
    if not SCHEDULER.exists():
        return "PX4's threads ran freely, since this cbfgate was built without its scheduler"
    if TWIN_KEY in described(binary.parent.parent):  # it is linked so that it can
        return ""
    with binary.open("rb") as file:
        start = file.read(_SYMBOLS_WITHIN_BYTES)
    if re.search(rb"lib[atl]san\.so|__[atm]san_init", start):
        return "PX4's threads ran freely, since a sanitizer must see them"
    if start.startswith(b"\x7fELF") and b"libc.so.6" not in start:
        return "PX4's threads ran freely, since it does not load the GNU C library"
    return ""


def _claim_instance(cleanup: ExitStack) -> int:
    """Claims an instance number that neither another flight nor anyone else's PX4 has."""
    for instance in random.SystemRandom().sample(_INSTANCES, len(_INSTANCES)):
        if not claim(f"px4-{instance}", cleanup):
            continue
        try:
            with Path(_PX4_LOCK.format(instance)).open("a") as lock:
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            continue
        for leftover in (_PX4_LOCK, _PX4_SOCKET):
            cleanup.callback(Path(leftover.format(instance)).unlink, missing_ok=True)
        return instance
    raise RigError(f"PX4 instances {_INSTANCES[0]} to {_INSTANCES[-1]} are all in use")


def _drop_repeats(log: Path) -> None:
    """Keeps only the first ten copies of each line of the log. The authors' filter prints its
    solver's banner at every call, which is 3 MB a minute."""
    seen: dict[bytes, int] = {}
    kept, total = [], 0
    with suppress(FileNotFoundError), log.open("rb") as file:
        for lines in iter(partial(file.readlines, _BATCH_BYTES), []):
            total += len(lines)
            wanted = {line for line in set(lines) if seen.get(line, 0) < _MOST_REPEATS}
            for line in filter(wanted.__contains__, lines):
                seen[line] = count = seen.get(line, 0) + 1
                if count <= _MOST_REPEATS:
                    kept.append(line)
    if dropped := total - len(kept):
        log.write_bytes(b"".join(kept) + b"(%d further repeats of these lines)\n" % dropped)


def _keep_findings(work: Path, folder: Path) -> None:
    if text := memory_errors.written_in(work):
        (folder / memory_errors.SANITIZER_LOG).write_text(text, "utf-8")


def _keep_ulog(work: Path, folder: Path) -> None:
    for ulog in work.glob("log/*/*.ulg"):
        shutil.move(ulog, folder / ULOG)
