"""What a scenario can ask of the filter and the aircraft. One that lacks it is not flown."""

from cbfgate.base.errors import NeedsFirmware, NotClaimed
from cbfgate.config._sources import WORDS
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import registry
from cbfgate.filters._companion import CompanionFilter
from cbfgate.filters.base import EVERY_MODE, Filter
from cbfgate.rigs._sensors import position_sources
from cbfgate.rigs.base import Setup

CLAIMS = (*EVERY_MODE, "view", "chunks", "feed", *WORDS)


def require_claim(claim: str, setup: Setup) -> None:
    require_of_the_filter(claim, registry.of(setup.options))
    if claim in WORDS and claim not in position_sources(setup):
        if setup.options.rig in REHEARSALS:
            raise NeedsFirmware(f"it flies on {WORDS[claim]}")
        raise NotClaimed(f"the aircraft does not fly on {WORDS[claim]}")
    if claim == "feed" and setup.settings.sender:
        raise NotClaimed("it tests a sender other than yours")


def require_of_the_filter(claim: str, filter_: Filter) -> None:
    if claim in EVERY_MODE and claim not in filter_.modes:
        raise NotClaimed(f"{filter_.title} does not guard {claim} mode")
    if claim == "view" and not filter_.keeps_to_the_view:
        raise NotClaimed(f"{filter_.title} does not claim to keep to the camera's view")
    if claim == "chunks" and isinstance(filter_, CompanionFilter):
        raise NotClaimed(f"{filter_.title} gets whole frames, and no chunks")
