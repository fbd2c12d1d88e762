"""One verdict from the shards of a run."""

from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.checks.result import FlightResult
from cbfgate.verdict.run import RunVerdict

_MUST_AGREE = ("rig", "filter", "seed", "params", "settings", "firmware", "scope")


def merge_shards(folders: list[Path]) -> RunVerdict:
    """A flight that no shard has is inconclusive, so a lost shard cannot go unnoticed."""
    shards = [RunVerdict.load(folder) for folder in folders]
    selected = max((shard.selected for shard in shards), key=len)
    flown: dict[str, FlightResult] = {}
    for folder, shard in zip(folders, shards, strict=True):
        differing = [key for key in _MUST_AGREE if getattr(shard, key) != getattr(shards[0], key)]
        if shard.selected not in ([], selected):
            differing.append("scenarios")
        if differing:
            raise InputError(
                f"{folder} is not a shard of the same run: it differs in {differing[0]}"
            )
        for flight in shard.flights:
            if flown.setdefault(flight.name, flight) is not flight:
                raise InputError(f"{flight.name} is in more than one shard")
    flights = [
        flown.get(name) or FlightResult(name=name, verdict="inconclusive", reason="no shard has it")
        for name in selected
    ]
    problems = [problem for shard in shards for problem in shard.problems]
    whole = {"selected": selected, "regressions": [r for s in shards for r in s.regressions]}
    return shards[0].model_copy(update=whole).with_flights(flights, problems)
