"""Users' own scenarios, under plain pytest."""

import subprocess

import pytest

from cbfgate.conducting.folder import RunFolder
from cbfgate.verdict.run import RunVerdict
from support import CBFGATE, cbfgate, model, verdict_of, write_world

HEAD = """
import pytest
from cbfgate.scenario.pilots import velocity
pytestmark = pytest.mark.world("wall")
async def approach(drone):
    await drone.take_off(height=2.0)
    return await drone.fly(velocity(north=2.0), seconds=6)
"""


def verdicts(pytester):
    flights = verdict_of(pytester.path / "results")["flights"]
    return {flight["name"].partition("::")[2]: flight["verdict"] for flight in flights}


@pytest.mark.parametrize("workers", [(), ("-n", "2")])
def test_every_flight_is_judged_whatever_its_scenario_does(pytester, workers):
    pytester.makepyfile(
        test_mine=HEAD
        + """
async def test_safe(drone):
    (await approach(drone)).assert_safe()
@pytest.mark.params(CBF_ENABLED=0)
async def test_forgets_to_assert(drone):
    await approach(drone)
async def test_own_assertion(drone):
    assert (await approach(drone)).top_speed > 9
async def test_typo(drone):
    await approach(drone)
    drone.no_such_thing()
async def test_never_flies(drone):
    pass
"""
    )
    outcome = pytester.runpytest_subprocess(*workers)
    outcome.assert_outcomes(passed=1, failed=4)
    outcome.stdout.fnmatch_lines(["FAIL: 1 pass, 2 fail, 2 inconclusive (rehearsal*"])
    assert verdicts(pytester) == {
        "safe": "pass",
        "forgets_to_assert": "fail",
        "own_assertion": "fail",
        "typo": "inconclusive",
        "never_flies": "inconclusive",
    }


def test_a_skipped_flight_is_no_pass(pytester):
    pytester.makepyfile(test_mine=HEAD + "@pytest.mark.skip\nasync def test_a(drone): pass")
    assert pytester.runpytest_subprocess().ret == 1
    assert verdicts(pytester) == {"a": "inconclusive"}


def test_a_world_file_lies_beside_its_scenario(pytester):
    folder = pytester.mkdir("sub")
    write_world(folder / "shed.sdf", model("shed", "<box><size>20 1 9</size></box>", "0 7 4 0 0 0"))
    scenario = "@pytest.mark.world('shed.sdf')\nasync def test_a(drone): await approach(drone)"
    (folder / "test_mine.py").write_text(HEAD + scenario)
    assert cbfgate("run", "sub", cwd=pytester.path).returncode == 0
    (flight,) = verdict_of(pytester.path / "results")["flights"]
    assert flight["checks"]["clearance"]["label"] == "distance to shed::link"


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("async def test_a(drone): pass", "needs a world"),
        (HEAD + "def test_a(drone): pass", "must be an `async def`"),
        (HEAD + "async def test_a(drone): await drone.fly(velocity(1), 1)", "take_off"),
        ("import no_such_module", "no_such_module"),
    ],
)
def test_a_broken_scenario_is_bad_input(pytester, source, cause):
    pytester.makepyfile(test_mine=source)
    done = cbfgate("run", "test_mine.py", cwd=pytester.path)
    assert (done.returncode, cause in done.stdout) == (2, True), done.stdout


def test_other_suites_are_left_alone(pytester):
    pytester.makepyfile(
        """
        import sys, pytest
        @pytest.fixture
        def drone():
            return "ours"
        def test_a(drone):
            assert drone == "ours"
            assert not {"numpy", "mavsdk", "pydantic", "cbfgate.gate"} & sys.modules.keys()
        """
    )
    strict = ("-W", "error::pytest.PytestDeprecationWarning")
    pytester.runpytest_subprocess(*strict).assert_outcomes(passed=1)
    assert not (pytester.path / "results").exists()


HABITS = """
import asyncio, queue, threading, pytest_asyncio
from cbfgate.conducting import conductor
conductor.STALL_S = 3
@pytest_asyncio.fixture
async def airborne(drone):
    await drone.take_off(height=2.0)
    await asyncio.sleep(30)
    yield drone
    await drone.land()
@pytest_asyncio.fixture
async def reckless(drone):
    yield drone
    await drone.set_parameters(CBF_ENABLED=0)
    await drone.fly(velocity(north=2.0), seconds=6)
async def test_fixture(airborne):
    airborne.mavsdk.telemetry
    await airborne.fly(velocity(north=2.0), seconds=6)
async def test_hits_in_its_teardown(reckless):
    await approach(reckless)
async def test_fail(drone):
    await approach(drone)
    pytest.fail("too near")
async def test_raises(drone):
    await approach(drone)
    with pytest.raises(ValueError):
        pass
async def test_skip(drone):
    await approach(drone)
    pytest.skip("no wind today")
@pytest.mark.params(CBF_ENABLED=0)
async def test_skip_after_a_hit(drone):
    await approach(drone)
    pytest.skip("never mind")
@pytest.mark.skipif(True, reason="by a mark")
async def test_skip_mark(drone): pass
@pytest.mark.xfail(reason="known")
@pytest.mark.params(CBF_ENABLED=0)
async def test_xfail(drone):
    await approach(drone)
@pytest.mark.xfail(strict=True)
async def test_xpass(drone):
    await approach(drone)
async def breach():
    assert False, "a breach"
async def test_task(drone):
    task = asyncio.create_task(breach())
    await approach(drone)
async def test_awaited_task(drone):
    with pytest.raises(AssertionError):
        await asyncio.create_task(breach())
    threading.Thread(target=threading.Event().wait).start()
    await approach(drone)
async def test_blocks(drone):
    await approach(drone)
    queue.Queue().get()
"""


def test_pytest_behaves_as_pytest(pytester):
    pytester.makepyfile(test_mine=HEAD + HABITS)
    outcome = pytester.runpytest_subprocess(timeout=300)
    outcome.assert_outcomes(passed=2, failed=7, skipped=2, xfailed=1)
    run = RunVerdict.load(pytester.path / "results")
    flights = {flight.name.removeprefix("mine::"): flight for flight in run.flights}
    assert {name: flight.counts_as for name, flight in flights.items()} == {
        **dict.fromkeys(("fixture", "xfail", "awaited_task"), "pass"),
        **dict.fromkeys(("hits_in_its_teardown", "fail", "raises", "skip_after_a_hit"), "fail"),
        "xpass": "fail",
        "task": "fail",
        "blocks": "inconclusive",
    }
    assert [*run.not_flown] == ["mine::skip", "mine::skip_mark"]
    folder = RunFolder(pytester.path / "results")
    assert folder.record("mine::skip").end_s > 6
    assert folder.record("mine::fixture").header.grounded_s[0][0] > 36
    assert "test_mine.py" in flights["blocks"].checks["evidence"].label


def test_run_passes_flags_on_and_pdb_stops_in_the_scenario(pytester):
    scenario = (
        "async def test_a(drone):\n mine = 'held here'\n await approach(drone)\n assert not mine"
    )
    pytester.makepyfile(test_mine=HEAD + scenario)
    line = [*CBFGATE, "run", "--maxfail", "1", "test_mine.py", "--pdb"]
    done = subprocess.run(line, input="p mine * 2\nc\n", capture_output=True, text=True)
    assert (done.returncode, "held hereheld here" in done.stdout) == (1, True), done.stdout
    refused = cbfgate("run", "test_mine.py", "--sed", "3", cwd=pytester.path)
    assert (refused.returncode, "--sed" in refused.stdout) == (2, True)


def test_a_flight_that_is_not_flown_starts_no_rig(pytester):
    (pytester.path / "own.py").write_text(
        "import cbfgate\nclass Own(cbfgate.CompanionFilter):\n"
        " modes, command = ('position',), ('false',)"
    )
    cbfgate("run", "--filter", "own.py:Own", "-k", "not test_sticks.py", cwd=pytester.path)
    not_flown, folder = (
        verdict_of(pytester.path / "results")["not_flown"],
        RunFolder(pytester.path / "results"),
    )
    assert len(not_flown) > 90
    assert [name for name in not_flown if (folder.flight(name) / "autopilot.log").exists()] == []
