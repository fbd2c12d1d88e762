"""Users' own scenarios, under plain pytest."""

import pytest

from support import cbfgate, model, verdict_of, write_world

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
