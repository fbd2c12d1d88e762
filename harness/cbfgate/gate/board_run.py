"""Gets the firmware for a board before a run, and judges it on that run's flights afterwards."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.cache import to_stderr
from cbfgate.base.errors import InputError, RigError
from cbfgate.base.files import locked_folder, read_text
from cbfgate.board._log import logged_heap
from cbfgate.board.elf import Elf
from cbfgate.board.flights import FlownCalls
from cbfgate.board.px4 import PositionController
from cbfgate.board.trial import measure
from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RunFolder
from cbfgate.config.options import REHEARSALS, FilterName, Options
from cbfgate.filters import registry
from cbfgate.firmware import seal
from cbfgate.firmware.compiler import CompileError, compile_firmware
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.staging import DESCRIPTION_FILE, stage, target_of
from cbfgate.firmware.target import Target
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record
from cbfgate.record.ulog import read_log
from cbfgate.verdict.board import BoardResult
from cbfgate.verdict.run import RunVerdict

_NOT_EMULATED = (
    "{} has a {}, and only Cortex-M4 and M7 boards are emulated. Whether the firmware compiles "
    "for it, and its time, stack, heap and answers there, are unknown. `cbfgate check` on a log "
    "from the board judges its time"
)


@dataclass(frozen=True)
class Prepared:
    result: BoardResult
    controller: PositionController | None = None


def prepare(
    options: Options,
    filter_name: FilterName | None,
    elf_path: Path | None,
    log: Path | None,
    origin: Origin,
) -> Prepared:
    """Gets the board's firmware and loads it into the emulator, refusing all that it can before
    anything is flown. With no `filter_name`, the filter is the tree's own."""
    name, repairs = options.settings.board, options.settings.build
    if not name:
        raise InputError("--elf and --board-log need --board, to say which board they are of")
    source = _description_beside(elf_path) if elf_path else None
    if source and not origin.is_named:
        target = Target(**source["board"])
    else:
        origin = _source_of(options, elf_path, origin)
        target = target_of(origin.checkout(to_stderr), name, repairs)
    result = BoardResult(
        name=target.name.removesuffix("_default"),
        processor=target.processor,
        flash_limit_bytes=target.flash_bytes,
    )
    if log:
        _read_the_log(log, options, result)
    if name not in (target.name, result.name):
        raise InputError(f"{elf_path} was built for {result.name}, and not for {name}")
    if not target.is_emulated:
        result.not_judged = _NOT_EMULATED.format(name, target.processor)
        return Prepared(result)
    if (flown := registry.of(options)).debug is not registry.AUTHORS.debug:
        result.not_judged = (
            f"the emulator reads the authors' topics only, so the time, stack and heap of "
            f"{flown.title} on {name} are unknown"
        )
        return Prepared(result)
    if not elf_path:
        try:
            staged = stage(origin, filter_name, repairs, to_stderr, name)
            elf_path = compile_firmware(staged, origin.lineage, to_stderr) / f"{target.name}.elf"
        except CompileError as error:
            result.compile_error = str(error)
            return Prepared(result)
        source = _description_beside(elf_path)

    # A lean firmware may have no module that reports the board's name.
    is_as_built = bool(source) and elf_path.name == f"{target.name}.elf"
    elf = _opened(elf_path, target, filter_name, is_as_built and seal.is_intact(elf_path.parent))
    result.elf_sha256, result.flash_bytes = elf.sha256, elf.flash_bytes
    result.source = source and {key: value for key, value in source.items() if key != "board"}
    if heap := result.logged_heap:
        heap.is_of_this_firmware = bool(heap.commit) and elf.holds(heap.commit.encode())
    if not source:
        result.notes.append(f"cbfgate did not build {elf_path}, and cannot tell its source")
    if not target.flash_bytes:
        result.notes.append("the board's firmware.prototype gives no size, so flash is not judged")
    if (
        options.rig in REHEARSALS
        and not registry.of(options).is_ours
        and not elf.find(".*qpOASES.*")
    ):
        result.compares_answers = False
        result.notes.append(
            "answers are not compared: the rehearsal flew a model of another filter"
        )
    try:
        controller = PositionController(elf, target.processor)
        result.clock_hz = target.clock_hz or controller.clock_hz()
    except RigError as error:
        result.problem = str(error)
        return Prepared(result)
    return Prepared(result, controller)


def conclude(prepared: Prepared, out: Path) -> RunVerdict:
    """Judges the board on the flights in `out`, and replaces the verdict there, which until now
    says that the board is still to come."""
    folder = RunFolder(out)
    with locked_folder(out):
        run, result = RunVerdict.load(out), prepared.result.model_copy(deep=True)
        if run.problems and not result.compile_error:
            return run
        if prepared.controller:
            _measure(prepared.controller, run, folder, result)
        built, flown = _identity(result.source or {}), _identity(run.firmware or {})
        if built and flown and built != flown:
            result.problem = "the ELF was built from other source or repairs than those flown"
        run.board = result.judged(run.settings.limits)
        run = folder.compared(run.with_flights(run.flights, run.problems))
        folder.publish(run)
    return run


def _measure(
    controller: PositionController, run: RunVerdict, folder: RunFolder, result: BoardResult
) -> None:
    to_stderr(f"running the filter on an emulated {result.name}")
    records = ((flight, folder.record(flight.name)) for flight in run.flights)
    flights = [FlownCalls(r) for f, r in records if r and not _fell_to_bad_chunks(f, r)]
    try:
        result.figures = measure(controller, run.tuning, flights, result.compares_answers)
    except RigError as error:
        result.problem = str(error)
    result.queue, result.queue_stack_bytes = controller.queue, controller.queue_stack_bytes
    if unknown := sorted(controller.unknown_parameters):
        result.notes.append(f"the board's firmware has no {', '.join(unknown)}")


def _fell_to_bad_chunks(flight: FlightResult, record: Record) -> bool:
    """Whether the flight did not pass, and was sent oversized chunks. It has reported that, and
    replayed it would crash the receiver and end the board's trial."""
    return flight.verdict != "pass" and bool((record.chunks["count"] > POINTS_PER_CHUNK).any())


def _source_of(options: Options, elf_path: Path | None, origin: Origin) -> Origin:
    """The firmware that is named, or the tree that its build lies in, or the one that is flown."""
    if origin.is_named:
        return origin
    for built in filter(None, (elf_path, options.px4)):
        for folder in (built.resolve(), *built.resolve().parents):
            if (folder / "boards").is_dir() and (folder / "src/modules").is_dir():
                return Origin(folder, is_named=True)
    if elf_path or options.px4 or options.rig in REHEARSALS:
        raise InputError(
            f"the board {options.settings.board} needs the firmware's source: set PX4_DIR, or pass "
            "with --elf a file that lies in its tree or that `cbfgate build --board` made"
        )
    return origin


def _opened(path: Path, target: Target, filter_name: FilterName | None, is_sealed: bool) -> Elf:
    elf = Elf(path)
    board_name = target.name.rpartition("_")[0].upper().replace("-", "_")
    if not is_sealed and not elf.holds(board_name.encode() + b"\0"):
        raise InputError(f"{path} is not firmware for {target.name}: it never names {board_name}")
    has, flown = registry.in_board_firmware(elf.find), filter_name and registry.named(filter_name)
    if flown and flown.is_ours != has.is_ours:
        raise InputError(
            f"{path} has the {registry.in_words(has.name)} filter, but the "
            f"{registry.in_words(flown.name)} one is to be flown"
        )
    return elf


def _description_beside(elf_path: Path) -> dict[str, Any] | None:
    path = elf_path.with_name(DESCRIPTION_FILE)
    try:
        description = dict(json.loads(read_text(path))) if path.exists() else {}
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged; build again") from None
    return description if "board" in description else None


def _identity(source: dict[str, Any]) -> tuple[str, list[str]] | None:
    patches = [patch["sha256"] for patch in source.get("patches", ())]
    return (source["source_sha256"], patches) if "source_sha256" in source else None


def _read_the_log(log: Path, options: Options, result: BoardResult) -> None:
    """Puts the log's free heap and filter time into `result`. A log from before the filter was
    flashed has no time in it, but tells the free heap."""
    result.logged_heap = logged_heap(log, result.name)
    try:
        result.logged_call_s = _logged_call_s(log, options)
    except InputError as error:
        if not result.logged_heap:
            raise
        result.notes.append(f"the time is not calibrated: {error}")
    if not result.logged_heap:
        result.notes.append(f"{log} does not tell the free heap")


def _logged_call_s(log: Path, options: Options) -> float:
    record = read_log(log, None, options.settings)[0]
    durations_s = record.live_debug["duration_s"]
    if len(record.truth):
        raise InputError(f"{log} is of a simulation, and says nothing about time on the board")
    if not durations_s.any():
        raise InputError(f"{log} has no timed call of the filter, so it calibrates nothing")
    return float(np.median(durations_s))
