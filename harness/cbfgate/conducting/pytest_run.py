"""What the pytest plugin does once a session turns out to hold scenarios."""

import gc
import inspect
import os
import sys
import threading
from collections import Counter
from collections.abc import Awaitable, Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest

from cbfgate import _native
from cbfgate.base import assets
from cbfgate.base.errors import InputError, NeedsFirmware, NotClaimed
from cbfgate.base.files import read_text
from cbfgate.checks.result import FlightResult
from cbfgate.conducting import conductor, markers
from cbfgate.conducting._conduct import ENDINGS, skipped, why_unflown
from cbfgate.conducting._item import ItemFlight
from cbfgate.conducting._repeat import repeating
from cbfgate.conducting.folder import RunFolder
from cbfgate.conducting.gather import gather
from cbfgate.conducting.runner import parse_shard, unflown_verdict
from cbfgate.conducting.schedule import expected_seconds, longest_first
from cbfgate.config import options
from cbfgate.config._flown import is_of_the_site
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import _expected, registry
from cbfgate.flight._claims import require_claim
from cbfgate.flight.plan import make_plan
from cbfgate.record.data import Expectation
from cbfgate.report.margins import last_line
from cbfgate.rigs._sensors import position_sources
from cbfgate.rigs.base import WITHOUT_GAZEBO
from cbfgate.scenario.drone import Drone

_NOT_SANITIZED = "memory errors show only in the sanitizer build that `cbfgate build` makes"
_LONG_S = 80.0
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_FLIGHT = pytest.StashKey[ItemFlight]()
_NAME = pytest.StashKey[str]()


class PytestRun:
    """The flights of one pytest session. Under plain pytest this also owns the run's folder and
    verdict; under `cbfgate run`, that command does."""

    def __init__(self, config: pytest.Config) -> None:
        given = config.option
        self._config = config
        self._folder = RunFolder(config.invocation_params.dir / given.cbfgate_out)
        self._is_worker = hasattr(config, "workerinput")
        self._cleanup = ExitStack()
        config.add_cleanup(self._cleanup.close)
        self.summary = ""
        self._threads = set(threading.enumerate())
        self._exit_code = 0
        if given.cbfgate_managed:  # a flight makes millions of rows, so collect seldom
            gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
            _native._keep_freed_memory()
        try:
            self._shard = parse_shard(given.cbfgate_shard)
            self._options = self._read_options(given)
            if not given.cbfgate_managed:
                self._unflown = unflown_verdict(self._options)
                # Workers collect before any flies, so the first can clear the folder for all.
                worker = getattr(config, "workerinput", {}).get("workerid")
                is_controller = config.pluginmanager.has_plugin("dsession")
                if worker in (None, "gw0") and not is_controller:
                    self._cleanup.enter_context(self._folder.claimed(self._unflown, self._options))
        except InputError as error:
            raise pytest.UsageError(f"cbfgate: {error}") from None

    def _read_options(self, given: Any) -> options.Options:
        if given.cbfgate_managed:
            return options.Options.model_validate_json(read_text(self._folder.options_file))
        return gather(
            rig=given.cbfgate_rig,
            px4=given.cbfgate_px4,
            filter_name=given.cbfgate_filter,
            seed=given.cbfgate_seed,
            params_file=given.cbfgate_params,
            assignments=given.cbfgate_param,
        )

    @property
    def guards_offboard(self) -> bool:
        return "offboard" in registry.of(self._options).modes

    def requires(self, item: pytest.Item) -> bool:
        team, path = self._options.expectations, item.path.resolve()
        return any(path.is_relative_to(each.resolve()) for each in (team.scenarios if team else ()))

    def _is_needed(self, item: pytest.Item) -> bool:
        """Whether the item is a part of the gate, so that no skip or xfail mark excuses it."""
        team = self._options.expectations
        entry = team.content.entry(item.stash[_NAME], False) if team else None
        is_shipped = assets.SCENARIOS in item.path.parents
        return is_shipped or self.requires(item) or bool(entry and entry.required)

    def plan(self, flights: list[pytest.Item]) -> list[pytest.Item]:
        """Names the flights. Returns those that belong to other shards."""
        uses: Counter[str] = Counter()
        for item in flights:
            parts = [item.path.stem, *item.nodeid.split("::")[1:]]
            name = "::".join(part.removeprefix("test_") for part in parts)
            uses[name] += 1
            item.stash[_NAME] = name if uses[name] == 1 else f"{name}-{uses[name]}"
        if self._config.option.cbfgate_managed:
            gc.freeze()  # the modules and the items stay, and need not be searched for cycles
        index, count = self._shard
        mine = flights[index - 1 :: count]
        if getattr(self._config, "workerinput", {}).get("workerid") in (None, "gw0"):
            names, selected = ([item.stash[_NAME] for item in items] for items in (mine, flights))
            required = [item.stash[_NAME] for item in flights if self.requires(item)]
            needed = [item.stash[_NAME] for item in mine if self._is_needed(item)]
            seconds = list(map(_expected_seconds, mine))
            self._folder.set_plan(names, selected, seconds, required, needed)
        return [item for item in flights if item not in mine]

    def ordered(self, items: list[pytest.Item]) -> list[pytest.Item]:
        """The items, with a worker's flights longest first. Other tests keep their places."""
        if not self._is_worker:
            return items
        flights = [item for item in items if _NAME in item.stash]
        workers = self._config.workerinput["workercount"]  # type: ignore[attr-defined]
        queue = iter(longest_first(flights, list(map(_expected_seconds, flights)), workers))
        return [next(queue) if _NAME in item.stash else item for item in items]

    def make_drone(self, item: pytest.Item) -> Drone:
        with self._refusing(item):
            if _NAME not in item.stash or not inspect.iscoroutinefunction(
                getattr(item, "obj", None)
            ):
                raise InputError(f"{item.nodeid} must be an `async def` that takes `drone`")
            markers.refuse_idle_markers(item)
            name, world = item.stash[_NAME], _file_or_name(item, "world")
            if world is None:
                raise InputError(f'{item.nodeid} needs a world, as in @pytest.mark.world("wall")')
            filter_ = registry.of(self._options)
            chosen, hazard = self._options_for(item), markers.hazard_of(item)
            is_kept = chosen.rig == self._options.rig and self._config.option.cbfgate_all_in_gazebo
            kept = ["--all-in-gazebo"] if is_kept else []
            plan = make_plan(
                chosen,
                name,
                self._folder.flight(name),
                world,
                repeat=repeating(chosen, self._folder.path, "run", *_selecting(item), *kept),
                expects=_expectation(item),
                stress=bool(item.get_closest_marker("stress")),
                vehicle=self._vehicle_for(item),
                params={} if self._lacks_firmware(item) else markers.parameters(item, filter_),
                feed=markers.keywords(item, "feed"),
                camera=markers.keywords(item, "camera"),
                start=markers.start(item),
            )
            plan.setup.folder.mkdir(parents=True, exist_ok=True)
            is_long = _expected_seconds(item) > _LONG_S
            is_long |= bool(hazard) and not item.get_closest_marker("in_gazebo")
            is_long |= item.get_closest_marker("sanitized") is not None
            setup = replace(plan.setup, uptime_s=_uptime_s(item), is_long=is_long)
            drone = Drone(replace(plan, setup=setup))
            drone.beside, drone.recorder.hazard = item.path.parent, hazard
            is_shipped, team = assets.SCENARIOS in item.path.parents, self._options.expectations
            drone.recorder.entry = _expected.entry_for(filter_, team, chosen.rig, name, is_shipped)
            drone.recorder.is_shipped, drone.has_stock_streams = is_shipped, not is_shipped
            return drone

    def _vehicle_for(self, item: pytest.Item) -> str | Path | None:
        """The vehicle to fly, or None for the run's own. A shipped flight that needs vision takes
        the paper's aircraft if the run's has none."""
        is_shipped = assets.SCENARIOS in item.path.parents
        if is_shipped and "vision" in markers.claims(item) and not self._lacks_firmware(item):
            usual = make_plan(self._options, "settings", Path(), "empty").setup
            return None if "vision" in position_sources(usual) else "paper"
        return _file_or_name(item, "vehicle")

    def _lacks_firmware(self, item: pytest.Item) -> bool:
        return bool(item.get_closest_marker("needs_firmware")) and self._options.rig in REHEARSALS

    def _options_for(self, item: pytest.Item) -> options.Options:
        """The run's options, adapted to this flight's markers. For example, a hazard takes the
        built-in simulator, since Gazebo costs several times as much."""
        given = self._options
        if assets.SCENARIOS in item.path.parents:
            others = {k: v for k, v in given.others.items() if not is_of_the_site(k)}
            given = given.model_copy(update={"others": others})
        if item.get_closest_marker("sanitized"):  # its feeds are made to probe the firmware
            given = given.model_copy(
                update={"settings": given.settings.model_copy(update={"sender": None})}
            )
        if item.get_closest_marker("sanitized") and given.sanitized_px4:
            return given.model_copy(update={"rig": "px4", "px4": given.sanitized_px4, "gui": False})
        may_move = item.get_closest_marker("hazard") or item.get_closest_marker("any_simulator")
        must_stay = (
            item.get_closest_marker("in_gazebo") or self._config.option.cbfgate_all_in_gazebo
        )
        if may_move and not (given.gui or must_stay):
            return given.model_copy(update={"rig": WITHOUT_GAZEBO.get(given.rig, given.rig)})
        return given

    def begin(self, item: pytest.Item) -> Drone:
        """Makes the item's drone. A flight that is not to be flown is skipped, with no boot."""
        if self._config.option.cbfgate_managed:
            gc.collect()  # the last flight's parts, which refer to each other
            _native._return_freed_memory()
        drone = self.make_drone(item)
        with self._refusing(item):
            try:
                self._require_what_it_needs(item, drone)
            except (NeedsFirmware, NotClaimed) as error:
                self._leave_unflown(item, why := why_unflown(error))
                raise pytest.skip.Exception(f"not flown: {why}") from None
        markers.note_wall_time(item, drone)
        if item.get_closest_marker("any_mode"):
            parts = drone.recorder.parts
            parts.flies_any_mode = parts.watch.expects_failsafe = True
        item.stash[_FLIGHT] = ItemFlight(drone, conductor.STALL_S)
        return drone

    def _require_what_it_needs(self, item: pytest.Item, drone: Drone) -> None:
        if self._lacks_firmware(item):
            raise NeedsFirmware("it flies PX4's own modes")
        if item.get_closest_marker("sanitized") and not self._options.sanitized_px4:
            if self._options.rig in REHEARSALS:
                raise NeedsFirmware("it looks for memory errors")
            raise NotClaimed(_NOT_SANITIZED)
        for claim in markers.claims(item):
            require_claim(claim, drone.plan.setup)

    def _leave_unflown(self, item: pytest.Item, why: str) -> None:
        name = item.stash[_NAME]
        self._folder.keep(FlightResult(name=name, verdict="inconclusive", not_flown=why))

    @staticmethod
    def flight_of(node: Any) -> ItemFlight | None:
        """The item's flight, from when its `drone` is made until it is judged, or else None."""
        flight: ItemFlight | None = node.stash.get(_FLIGHT, None)
        return None if flight is None or flight.is_over else flight

    def around(self, item: pytest.Item, is_the_call: bool) -> Generator[None, None, None]:
        """Wraps an item's set-up or call. The flight ends with the call, or with any error."""
        __tracebackhide__ = True
        try:
            yield
        except ENDINGS as error:
            if not (flight := self.flight_of(item)) or not flight.has_begun:
                raise
            flight.error = flight.error or error
        else:
            if not (is_the_call and (flight := self.flight_of(item))):
                return
        with self._refusing(item):
            result = flight.wind_up()
        flight.end_item(item, result)

    def forget(self, item: pytest.Item) -> None:
        """Frees the flight's rows, since pytest keeps its items to the end."""
        if flight := self.flight_of(item):
            flight.close()
        del item.stash[_FLIGHT]

    def judged(
        self, item: pytest.Function, scenario: Callable[..., Awaitable[object]]
    ) -> Callable[..., Awaitable[None]]:
        """The scenario, as a part of the item's flight."""
        flown: Callable[..., Awaitable[None]] = item.stash[_FLIGHT].on_the_clock(scenario)
        return flown

    def take_report(self, item: pytest.Item, report: pytest.TestReport) -> None:
        """Gives the verdict what pytest's own marks have made of the item."""
        result = self._folder.result(item.stash[_NAME]) if _NAME in item.stash else None
        if report.skipped and _NAME in item.stash and not result:
            reason = report.longrepr[2] if isinstance(report.longrepr, tuple) else ""
            self._leave_unflown(item, skipped(reason.removeprefix("Skipped").lstrip(": ")))
        elif (
            report.skipped and result and hasattr(report, "wasxfail") and not self._is_needed(item)
        ):
            why = f"expected to fail: {report.wasxfail}".rstrip(": ")
            if result.counts_as == "fail":
                self._folder.keep(result.model_copy(update={"known_failure": why, "unproven": []}))
            elif result.counts_as == "inconclusive" and not result.not_flown:
                self._leave_unflown(item, skipped(why))
        elif report.failed and result and str(report.longrepr).startswith("[XPASS(strict)]"):
            regressions = ["it passed, and is marked xfail(strict=True)"]
            self._folder.keep(result.model_copy(update={"regressions": regressions}))
        elif report.failed and not (result and result.counts_as != "pass" and not result.not_flown):
            self._folder.note_failure(item.nodeid)

    def end_despite_threads(self) -> None:
        """Exits at once if a scenario has left a thread running, as Python would wait for it."""
        if left := [t for t in threading.enumerate() if not t.daemon and t not in self._threads]:
            self._cleanup.close()
            print(f"cbfgate: stopped the thread {left[0].name}, which a scenario left", flush=True)
            sys.stderr.flush()
            os._exit(self._exit_code)

    def finish(self, session: pytest.Session) -> None:
        if self._is_worker:
            self._config.workeroutput["cbfgate"] = True  # type: ignore[attr-defined]
        elif not self._config.option.cbfgate_managed:
            refusal = self._folder.refusal()
            run = self._folder.conclude(self._unflown, [refusal] if refusal else [])
            self.summary = f"Results: {self._folder.path}\n{last_line(run)}"
            if run.verdict != "pass" and session.exitstatus == pytest.ExitCode.OK:
                session.exitstatus = pytest.ExitCode.TESTS_FAILED  # nothing flown is no pass
        self._exit_code = int(session.exitstatus)

    @contextmanager
    def _refusing(self, item: pytest.Item) -> Iterator[None]:
        """Ends the session on bad input, so that the error is reported once."""
        try:
            yield
        except InputError as error:
            self._folder.refuse(error)
            item.session.shouldfail = "cbfgate: bad input"
            raise pytest.fail.Exception(f"cbfgate: {error}", pytrace=False) from None


def _uptime_s(item: pytest.Item) -> int:
    mark = item.get_closest_marker("uptime")
    given = [*mark.args, *mark.kwargs.values()] if mark else [0]
    if len(given) != 1 or not isinstance(given[0], int) or not 0 <= given[0] <= 10**6:
        raise InputError(f"{item.nodeid}: uptime() takes whole seconds, up to a million")
    return given[0]


def _expected_seconds(item: pytest.Item) -> float:
    mark = item.get_closest_marker("lasts")
    return float(mark.args[0]) if mark else expected_seconds(getattr(item, "obj", None))


def _selecting(item: pytest.Item) -> list[str]:
    """The arguments of `cbfgate run` that select this item. A shipped scenario is named without its
    path, which differs between host and image."""
    if assets.SCENARIOS in item.path.parents:
        return ["--suite", "all", "-k", f"{item.path.name} and {item.name}"]
    return [f"{os.path.relpath(item.path)}::{item.nodeid.partition('::')[2]}"]


def _file_or_name(item: pytest.Item, marker: str) -> str | Path | None:
    """The marker's argument: a bare name, or a path that counts from the scenario's folder."""
    mark = item.get_closest_marker(marker)
    if mark is None or len(mark.args) != 1:
        return None
    named: str | Path = mark.args[0]
    return item.path.parent / named if Path(named).suffix or "/" in str(named) else named


def _expectation(item: pytest.Item) -> Expectation:
    if item.get_closest_marker("control"):
        return "breach"
    return "nothing" if item.get_closest_marker("free_flight") else "intervention"
