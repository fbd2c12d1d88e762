"""The moments after a hit. They are flown only for the ULog, which would else end just before the
impact that a real aircraft's log shows."""

from contextlib import suppress

import numpy as np

from cbfgate.base.errors import FirmwareError, RigError
from cbfgate.flight._account import Account
from cbfgate.flight._scenery import Scenery
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Setup
from cbfgate.rigs.pairs import Pair
from cbfgate.world._site import Site

_AFTERWARDS_S = 0.4


def log_the_impact(setup: Setup, account: Account, scenery: Scenery, rig: Pair) -> None:
    """Flies on after a hit, against a rigid surface with no bounce and no friction. The flight's
    record has ended, and gets none of this."""
    if not (account.crashed and rig.log_in_full):
        return
    state = np.array(account.state)
    hit_m = state[:3]
    away = Site([*scenery.solids(), *setup.world.ground]).nearest(hit_m[None]).away[0]
    with suppress(FirmwareError, RigError):  # the verdict rests on the flight until the hit
        for _ in range(round(_AFTERWARDS_S / STEP_S)):
            is_touching = (state[:3] - hit_m) @ away <= 0
            closing_m_s = max(0.0, -state[3:6] @ away) if is_touching else 0.0
            rig.disturb(setup.vehicle.mass_kg * closing_m_s / STEP_S * away, np.zeros(3))
            state = np.array(rig.step().state)
