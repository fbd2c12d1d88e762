"""A marker or a fault either has its effect, or is named."""

import pytest

from support import cbfgate

WALL = '@pytest.mark.world("wall")'


@pytest.mark.parametrize(
    ("marks", "injected", "code", "cause"),
    [
        (f'{WALL}\n@pytest.mark.params({{"CBF_ENABLED": 0}})', "", 1, "hit wall"),
        (f'{WALL}\n@pytest.mark.feed("max_points", 5)', "", 2, "feed(NAME=VALUE)"),
        (f'{WALL}\n@pytest.mark.vehicle(name="x500_d455")', "", 2, "one name or path"),
        (f"{WALL}\n@pytest.mark.free_flight(False)", "", 2, "takes no arguments"),
        ('@pytest.mark.world("wall", start_m=(0, 8.1))', "", 2, "inside wall"),
        (WALL, "cbfgate.Gusts(0)", 3, "Gusts had no effect"),
    ],
    ids=range(6),
)
def test_nothing_is_dropped(tmp_path, marks, injected, code, cause):
    (tmp_path / "test_own.py").write_text(
        f"import pytest, cbfgate\n{marks}\nasync def test_it(drone):\n"
        f"    await drone.take_off()\n    drone.inject({injected})\n"
        "    await drone.fly(cbfgate.velocity(north=2), seconds=6)\n"
    )
    done = cbfgate("run", "test_own.py", "--rig=model", cwd=tmp_path)
    assert (done.returncode, cause in done.stdout) == (code, True), done.stdout
