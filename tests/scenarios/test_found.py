"""Cases that `cbfgate search` found, named after the filter that they first defeated."""

import json
from pathlib import Path

import pytest

from cbfgate import Case

pytestmark = [
    pytest.mark.stress,
    pytest.mark.world("empty"),
    pytest.mark.free_flight,
    pytest.mark.claim("offboard"),
]

CASES = json.loads(Path(__file__).with_name("found.json").read_text())


@pytest.mark.parametrize("name", CASES)
async def test_case(drone, name):
    case = Case.model_validate(CASES[name])
    for solid in case.solids():
        drone.spawn(solid)
    await case.fly(drone)
