"""A few ordinary flights, drawn from --seed. `cbfgate sorties` flies many."""

import pytest

from cbfgate import Sortie

pytestmark = [
    pytest.mark.hazard("ordinary flights"),
    pytest.mark.world("empty"),
    pytest.mark.free_flight,
]
COUNT = 6


@pytest.mark.lasts(40)
@pytest.mark.parametrize("number", range(COUNT))
async def test_sortie(drone, number):
    await Sortie(COUNT * drone.plan.setup.options.seed + number).fly(drone)
