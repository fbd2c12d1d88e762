"""Parameters that leave a filter in the firmware, but keep it from acting."""

from collections.abc import Iterator, Mapping

from cbfgate.config.releases import Release
from cbfgate.filters.base import Filter
from cbfgate.filters.collision_prevention import CollisionPrevention

_DIRECT_VELOCITY, _SMOOTH_VELOCITY = 0, 3  # of MPC_POS_MODE; up to v1.15, both are guarded


def disabling(
    filter_: Filter, given: Mapping[str, float], release: Release | None
) -> Iterator[str]:
    """A sentence for each parameter that keeps the filter from acting."""
    if not filter_.is_on(given):
        yield f"{filter_.switch}={given.get(filter_.switch, 0):g} switches {filter_.title} off"
    if isinstance(filter_, CollisionPrevention) and release:
        guarded = release.guarded_stick_mode
        mode = given.get("MPC_POS_MODE", guarded)
        if mode != guarded and (mode, guarded) != (_DIRECT_VELOCITY, _SMOOTH_VELOCITY):
            yield (
                f"MPC_POS_MODE={mode:g} switches {filter_.title} off in PX4 {release.name}; "
                f"set it to {guarded}"
            )
    for name in filter(None, [filter_.output_gain]):
        if given.get(name) == 0:
            yield f"{name}=0 freezes the output of {filter_.title}"
