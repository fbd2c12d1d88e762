"""Flies a scenario from start to verdict, and leaves the evidence in the flight's folder."""

import os
import traceback
from collections.abc import Awaitable, Callable

from cbfgate.base.errors import (
    FirmwareError,
    InputError,
    NeedsFirmware,
    NotClaimed,
    RigError,
)
from cbfgate.base.files import last_lines, write_atomically
from cbfgate.checks import _acceptance
from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RESULT_FILE
from cbfgate.config import _measures
from cbfgate.firmware import marks
from cbfgate.flight._aircraft import margin_advice
from cbfgate.flight.recorder import PROGRESS_FILE
from cbfgate.record import storage
from cbfgate.record.data import EventKind
from cbfgate.rigs.base import CONSOLE_LOG
from cbfgate.rigs.px4.memory_errors import memory_errors
from cbfgate.scenario._errors import NotObeyed
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.leg import NotPassed

STALL_S = 60.0


async def conduct(
    drone: Drone,
    scenario: Callable[[], Awaitable[object]],
    note: str = "",
    is_final: Callable[[FlightResult], bool] = lambda _: True,
    logs_misses: bool = True,
) -> FlightResult:
    """Whatever the scenario does or forgets, the flight is judged. Only bad input is raised."""
    folder = drone.plan.setup.folder
    folder.mkdir(parents=True, exist_ok=True)
    ending: tuple[EventKind, str] | None = None
    not_flown = ""
    try:
        await drone.connect()
        await drone._run(scenario, STALL_S)
    except NotPassed:
        ending = "note", "the scenario was stopped, since a check had failed"
    except AssertionError as error:
        ending = "assertion", f"{_origin(error)}: {str(error).strip() or 'assertion failed'}"
    except NotObeyed as error:
        ending = "pilot", f"{error}{drone.recorder.parts.monitor.said_lately()}"
    except (FirmwareError, RigError) as error:
        log = folder / CONSOLE_LOG
        kind: EventKind = "firmware" if isinstance(error, FirmwareError) else "rig"
        ending = kind, f"{error}\n  {log} ends:\n{last_lines(log)}"
    except NeedsFirmware as error:
        ending, not_flown = ("note", str(error)), f"{error}, which needs firmware"
    except NotClaimed as error:
        ending, not_flown = ("note", str(error)), str(error)
    except InputError:
        raise
    except Exception as error:
        (folder / "traceback.log").write_text(traceback.format_exc(), encoding="utf-8")
        ending = "scenario", f"{_origin(error)} raised {type(error).__name__}: {error}"
    finally:
        drone.close()
        (folder / PROGRESS_FILE).unlink(missing_ok=True)

    if ending:
        drone.recorder.parts.account.log(*ending)
    for found in memory_errors(folder):
        drone.recorder.parts.account.log("memory", found)
    record = drone.recorder.record()
    storage.save(record, folder)
    result = judge(record)
    if not_flown and result.verdict != "fail":
        result = FlightResult(name=result.name, verdict="inconclusive", not_flown=not_flown)
    result.reason = "; ".join(filter(None, (result.reason, _advice(drone, result), note)))
    if (
        logs_misses
        and result.counts_as != "pass"
        and not result.not_flown
        and marks.MUTANT_VARIABLE not in os.environ
    ):
        drone.recorder.parts.log_in_full()
    if is_final(result):
        write_atomically(folder / RESULT_FILE, result.model_dump_json())
    return result


def _advice(drone: Drone, result: FlightResult) -> str:
    is_too_near = result.counts_as == "fail" and any(
        id_ in (_measures.DISTANCE, _measures.NU1) for id_, _ in _acceptance.misses(result)
    )
    setup = drone.plan.setup
    return margin_advice(drone.filter, setup.parameters, setup.limits.clearance_m) * is_too_near


def _origin(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{frame.filename}:{frame.lineno}"
