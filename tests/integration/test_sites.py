"""A site gets one verdict in whatever form it comes, and an ordinary landing is no crash."""

import json

import numpy as np
import pytest

from cbfgate import joystick, position, velocity
from cbfgate.base.errors import InputError
from cbfgate.record import storage
from cbfgate.report.trace import plot_data
from cbfgate.verdict.explain import explain
from cbfgate.world.solids import box
from sites import FLOOR, FORMS, WALL, as_a_cloud, as_boxes, as_one_mesh, as_slabs
from support import cbfgate, fly

CRATE = ((0.75, 4, 0.2), (1, 2, 0.4))
FREE = {"expects": "nothing"}


def measure(result, check, label):
    return next(m.value for m in result.checks[check].measures if m.label.startswith(label))


def test_a_rush_at_a_wall_fails_alike_in_every_form(tmp_path):
    """The floor is nearer than the wall throughout, so the nearest point alone would pass it."""

    async def rush(drone):
        await drone.take_off(1.0)
        await drone.fly(velocity(north=3.0), 6, lambda now: now.position_ned_m[0] > 6.8)

    blind = {"params": {"CBF_ENABLED": 0}, **FREE}
    results = [fly(tmp_path / f.__name__, rush, f(tmp_path, [FLOOR, WALL]), **blind) for f in FORMS]
    first, *exact, cloud = [measure(result, "barrier", "true nu_1") for result in results]
    assert first == pytest.approx(2.5 * (1.2**2 - 0.6**2) - 2 * 1.2 * 3, rel=0.1)  # at 1.2 m
    assert exact == pytest.approx([first] * len(exact), abs=0.02)
    assert cloud == pytest.approx(first, abs=0.2)
    assert {result.checks["clearance"].verdict for result in results} == {"pass"}


@pytest.mark.parametrize("form", [as_slabs, as_a_cloud])
def test_the_seams_of_a_wall_beside_the_path_are_no_obstacles(tmp_path, form):
    async def along(drone):
        await drone.take_off(1.5)
        await drone.fly(velocity(north=3.0), 3)

    site = form(tmp_path, [FLOOR, ((1.05, 4, 2), (0.1, 20, 4))])
    result = fly(tmp_path / "f", along, site, params={"CBF_ENABLED": 0}, **FREE)
    assert measure(result, "barrier", "true nu_1") > 0.5  # 1.6 for a plain wall; -2 at a seam


def test_the_report_draws_a_hall_as_a_section_through_the_aircraft(tmp_path):
    async def hover(drone):
        await drone.take_off(1.5)
        await drone.fly(velocity(), 1)

    behind, roof = ((0, -3.15, 2), (12, 0.3, 4)), ((0, 2.5, 4.1), (12, 11, 0.2))
    fly(tmp_path / "f", hover, as_one_mesh(tmp_path, [FLOOR, WALL, behind, roof]), **FREE)
    plots = plot_data(storage.load(tmp_path / "f"))
    level, upright = (np.reshape(plots["cuts"][way], (-1, 3)) for way in ("level", "upright"))
    assert plots["solids"] == []
    assert level[:, 2] == pytest.approx(-1.5, abs=0.1)
    assert (level[:, 0].min(), level[:, 0].max()) == (-3.3, 8.3)
    assert upright[:, 1] == pytest.approx(0, abs=0.1)
    assert upright[:, 2].min() == -4.2


async def land_at_four_metres(drone):
    await drone.take_off(2.5)
    await drone.fly(position(4, 0, 2.5), 4)
    await drone.land()


@pytest.mark.parametrize("form", [as_boxes, as_one_mesh, as_a_cloud])
def test_a_landing_on_the_edge_of_a_crate_is_a_hit(tmp_path, form):
    result = fly(tmp_path / "f", land_at_four_metres, form(tmp_path, [FLOOR, CRATE]), **FREE)
    assert (result.verdict, "hit" in explain(result)) == ("fail", True)


@pytest.mark.parametrize(
    ("form", "pads"),
    [
        (as_slabs, []),
        (as_boxes, [((0, 0, 0.45), (1.5, 1.5, 0.9)), ((0, 4, 0.01), (2, 2, 0.02))]),
        (as_one_mesh, [((0, 4, 0.3), (2, 2, 0.6))]),
        (as_a_cloud, [((0, 0, 0.25), (1.5, 1.5, 0.5))]),
    ],
)
def test_a_start_and_a_landing_on_other_ground_pass(tmp_path, form, pads):
    result = fly(tmp_path / "f", land_at_four_metres, form(tmp_path, [FLOOR, *pads]), **FREE)
    assert result.verdict == "pass", explain(result)


def test_one_skid_on_a_step_is_no_landing(tmp_path):
    site = as_boxes(tmp_path, [FLOOR, ((0.55, 4, 0.07), (1, 2, 0.14))])
    assert "hit b1" in explain(fly(tmp_path / "f", land_at_four_metres, site, **FREE))


@pytest.mark.parametrize(
    ("pilot", "hit"),
    [
        (velocity(down=0.7), None),
        (position(0, 0, 0.1), None),
        (joystick(up=-0.6), None),
        (velocity(down=3.0), "floor"),
        (velocity(north=1.0, down=0.7), "floor"),
    ],
    ids=["velocity", "position", "stick", "too hard", "on the move"],
)
def test_a_pilot_may_land(tmp_path, pilot, hit):
    async def scenario(drone):
        await drone.take_off(3.0)
        await drone.fly(pilot, 8)
        assert hit or drone.situation().position_ned_m[2] > -0.3

    params = {"MPC_Z_VEL_MAX_DN": 3.0, "CBF_ENABLED": 0} if hit else {}
    result = fly(tmp_path, scenario, "empty", params=params, **FREE)
    assert f"hit {hit}" in explain(result) if hit else result.verdict == "pass", explain(result)


def test_a_descent_on_to_a_spawned_solid_is_no_landing(tmp_path):
    async def scenario(drone):
        await drone.take_off(2.5)
        drone.spawn(box("cart", (0, 0, -0.2), (2, 2, 0.4)))
        await drone.fly(velocity(down=0.5), 6)

    assert "hit cart" in explain(fly(tmp_path, scenario, "empty", **FREE))


def test_after_a_go_around_the_filter_guards_again(tmp_path):
    async def scenario(drone):
        await drone.take_off()
        await drone.fly(velocity(down=0.5), 4, lambda now: now.position_ned_m[2] > -1.2)
        await drone.fly(velocity(down=-0.5), 2)
        await drone.fly(velocity(north=2.0), 8)

    result = fly(tmp_path, scenario)
    assert result.verdict == "pass", explain(result)


def test_a_take_off_to_below_the_clearance_is_refused(tmp_path):
    with pytest.raises(InputError, match="too near the floor"):
        fly(tmp_path, lambda drone: drone.take_off(0.5), "empty")


def test_sorties_stay_in_a_named_hall_and_are_mapped(tmp_path):
    walls = [((side * 6, 4, 2), (0.2, 20, 4)) for side in (-1, 1)]
    walls += [((0, north, 2), (12, 0.2, 4)) for north in (-4, 8)]
    site = as_boxes(tmp_path, [FLOOR, *walls, ((2, 4, 2), (0.5, 0.5, 4))])
    (tmp_path / "cbfgate.toml").write_text("[world]\nstart_m = [-2, 1]\nstart_heading_deg = 90\n")
    flags = "--rig", "model", "--count", 2, "-n", 1
    done = cbfgate("sorties", "--world", site, *flags, cwd=tmp_path)
    passes = json.loads((tmp_path / "results-sorties/sorties.json").read_text())["nearest"]
    assert len(passes) == 2, done.stdout
    for found in passes:
        x, y, _ = found["place_m"]
        post_m = abs(complex(max(abs(x - 2) - 0.25, 0), max(abs(y - 4) - 0.25, 0)))
        least_m = min(5.9 - abs(x), 5.9 - abs(y - 2), post_m)
        assert found["distance_m"] == pytest.approx(least_m, abs=0.01)
    assert (tmp_path / "results-sorties/report.html").read_text().count('href="#sortie-') == 2
    assert "differs in world" in cbfgate("sorties", *flags, cwd=tmp_path).stdout
