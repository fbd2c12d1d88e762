"""The pytest plugin. It loads with every pytest run, so the harness is imported only on use."""

import inspect
import warnings
from collections.abc import Generator, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from cbfgate.conducting.pytest_run import PytestRun
    from cbfgate.scenario.drone import Drone

_RUN: "pytest.StashKey[PytestRun]" = pytest.StashKey()
_MARKERS = (
    "world(name_or_path): the world to fly in; a path is relative to the scenario's file",
    "vehicle(name_or_path): the vehicle, in place of that of the settings",
    "params(**values): PX4 parameters for this scenario",
    "feed(**settings): changes to the obstacle feed's settings",
    "camera(**settings): changes to the camera's settings",
    "free_flight: the filter need not intervene",
    "control: the flight must breach, to prove that its scene is dangerous",
    "filter_off: fly with the filter switched off, whichever parameter does that",
    "claim(what): listed as not flown, unless the filter and the aircraft have that",
    "any_mode: fly also the modes that the filter does not guard, and expect PX4's failsafes",
    "required: set by cbfgate on the scenarios that an expectations file adds to the core suite",
    "sticks: in the core suite of a filter that does not guard offboard, and else in stress",
    "needs_firmware: a rehearsal lists it as not flown, without trying it",
    "uptime(seconds): what the autopilot's clock starts at",
    "lasts(seconds): about how long the flight is, so that the longest can be started first",
    "stress: in the stress suite, and unless it is a hazard, not in the core suite",
    "hazard(what, avoid, level, unit, parameter): a line of the card; flown on the px4 rig",
    "any_simulator: the px4 rig flies it in Gazebo's place, to save time",
    "in_gazebo: a run in Gazebo flies it there, though it is a hazard",
    "sanitized: flown on the px4 rig, on the build with AddressSanitizer and UBSan",
)


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("cbfgate", "flight scenarios").addoption
    add("--cbfgate-rig", choices=("model", "model-gazebo", "px4", "gazebo"))
    add("--cbfgate-px4", type=Path, metavar="BUILD_DIR")
    add("--cbfgate-filter", metavar="NAME|FILE.py:CLASS")
    add("--cbfgate-seed", type=int, default=0)
    add("--cbfgate-params", type=Path, metavar="FILE")
    add("--cbfgate-param", action="append", default=[], metavar="NAME=VALUE")
    add("--cbfgate-out", type=Path, default=Path("results"), metavar="DIR")
    add(
        "--cbfgate-shard", default="1/1", metavar="I/N", help="fly every Nth scenario, from the Ith"
    )
    add("--cbfgate-all-in-gazebo", action="store_true", help="the hazards and the envelope too")
    add("--cbfgate-managed", action="store_true", help="`cbfgate run` has prepared the folder")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config: pytest.Config) -> None:
    # pytest-asyncio comes with us, and its advice would stop a suite that makes warnings errors.
    warnings.filterwarnings("ignore", '.*"asyncio_default_fixture_loop_scope" is unset')
    for marker in _MARKERS:
        config.addinivalue_line("markers", marker)


def _run(config: pytest.Config) -> "PytestRun":
    if _RUN not in config.stash:
        from cbfgate.conducting.pytest_run import PytestRun

        config.stash[_RUN] = PytestRun(config)
    return config.stash[_RUN]


def _is_flight(item: pytest.Item) -> bool:
    """Whether the test uses our `drone` fixture, and not a project's own of that name."""
    info = getattr(item, "_fixtureinfo", None)
    definitions = info.name2fixturedefs.get("drone") if info else None
    return bool(definitions and definitions[-1].func.__module__ == __name__)


@pytest.hookimpl(tryfirst=True)
def pytest_pycollect_makeitem(name: str, obj: Any) -> None:
    """Marks scenarios as asyncio tests, so that they run whichever mode pytest-asyncio is in."""
    if not (name.startswith("test") and inspect.iscoroutinefunction(obj)):
        return
    marks = {mark.name for mark in getattr(obj, "pytestmark", ())}
    of_the_module = getattr(inspect.getmodule(obj), "pytestmark", ())
    shared = of_the_module if isinstance(of_the_module, list | tuple) else [of_the_module]
    has_a_world = "world" in {*marks, *(mark.name for mark in shared)}
    is_a_scenario = has_a_world or "drone" in inspect.signature(obj).parameters
    if is_a_scenario and not marks & {"asyncio", "anyio", "trio"}:
        pytest.mark.asyncio(obj)


def pytest_itemcollected(item: pytest.Item) -> None:
    if _is_flight(item) and item.config.option.cbfgate_managed and _run(item.config).requires(item):
        item.add_marker("required")
    if (
        _is_flight(item)
        and item.get_closest_marker("sticks")
        and (item.config.option.collectonly or _run(item.config).guards_offboard)
    ):
        item.add_marker("stress")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    flights = [item for item in items if _is_flight(item)]
    if flights and not config.option.collectonly:
        other_shards = _run(config).plan(flights)
        config.hook.pytest_deselected(items=other_shards)
        items[:] = _run(config).ordered([item for item in items if item not in other_shards])


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node: Any) -> None:
    if getattr(node, "workeroutput", {}).get("cbfgate") and not node.config.option.cbfgate_managed:
        _run(node.config)  # the xdist controller collects nothing, but gives the verdict


@pytest.fixture
def drone(request: pytest.FixtureRequest) -> "Iterator[Drone]":
    """The vehicle, on the ground at the origin of the scenario's world."""
    yield _run(request.config).begin(request.node)
    _run(request.config).forget(request.node)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_fixture_setup(fixturedef: Any, request: Any) -> Generator[None, object, object]:
    """Makes a fixture a part of the flight if it uses `drone`, or is async and comes after it."""
    run = request.config.stash.get(_RUN, None)
    if not (run and (flight := run.flight_of(request.node))):
        return (yield)
    function = flight.on_the_clock(fixturedef.func)
    is_a_part = function != fixturedef.func or not flight.fixtures.isdisjoint(fixturedef.argnames)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fixturedef, "func", function)
        value = yield
    if is_a_part:
        flight.fixtures.add(fixturedef.argname)
        flight.teardowns.append(partial(fixturedef.finish, request))
    return value


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item: pytest.Item) -> Generator[None, None, None]:
    __tracebackhide__ = True
    if not _is_flight(item):
        return (yield)
    return (yield from _run(item.config).around(item, is_the_call=False))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    __tracebackhide__ = True
    if not (isinstance(item, pytest.Function) and _is_flight(item)):
        return (yield)
    scenario = item.obj
    item.obj = _run(item.config).judged(item, scenario)
    try:
        return (yield from _run(item.config).around(item, is_the_call=True))
    finally:
        item.obj = scenario


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, Any]:
    report = yield
    if not report.passed and _RUN in item.config.stash:
        _run(item.config).take_report(item, report)
    return report


@pytest.hookimpl(trylast=True)
def pytest_unconfigure(config: pytest.Config) -> None:
    if _RUN in config.stash:
        _run(config).end_despite_threads()


def pytest_sessionfinish(session: pytest.Session) -> None:
    if _RUN in session.config.stash:
        _run(session.config).finish(session)


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if _RUN in config.stash and (summary := _run(config).summary):
        terminalreporter.write_sep("-", "cbfgate")
        terminalreporter.write_line(summary)
