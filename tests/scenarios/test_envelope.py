"""Walls met under every pair of the envelope's conditions, with values drawn from --seed."""

import pytest

from cbfgate import BOOTS

pytestmark = pytest.mark.claim("offboard")


def marked(boot):
    marks = [pytest.mark.uptime(boot.uptime_s), pytest.mark.lasts(boot.expected_s)]
    marks += [pytest.mark.needs_firmware] * boot.needs_firmware
    return pytest.param(boot, id=boot.name, marks=marks)


@pytest.mark.any_simulator
@pytest.mark.world("empty")
@pytest.mark.parametrize("boot", list(map(marked, BOOTS)))
async def test_boot(drone, boot):
    await boot.fly(drone)
