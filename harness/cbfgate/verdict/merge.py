"""One verdict from the shards of a run."""

from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.checks.result import FlightResult
from cbfgate.verdict import board
from cbfgate.verdict.changes import Change
from cbfgate.verdict.run import FILE_NAME, RunVerdict

_MUST_AGREE = (
    "rig",
    "filter",
    "seed",
    "params",
    "settings",
    "firmware",
    "scope",
    "equipment",
    "expectations",
)


def find_shards(paths: list[Path]) -> list[Path]:
    """The run folders at or within those paths. A download gives each shard a folder of its own,
    but spills a lone one into the parent."""
    found = []
    for path in paths:
        is_spilt = path.exists() and (path.parent / FILE_NAME).is_file()
        if (path / FILE_NAME).is_file():
            found.append(path)
        elif inner := sorted(file.parent for file in path.glob(f"*/{FILE_NAME}")):
            found += inner
        elif not is_spilt or path.parent not in found:
            found.append(path.parent if is_spilt else path)
    return found


def merge_shards(folders: list[Path]) -> RunVerdict:
    """One verdict from all shards of a run. A flight that no shard has is inconclusive, so a lost
    shard cannot go unnoticed."""
    shards = [RunVerdict.load(folder) for folder in folders]
    first = max(shards, key=lambda shard: (len(shard.selected), bool(shard.flights)))
    selected = first.selected
    flown: dict[str, FlightResult] = {}
    for folder, shard in zip(folders, shards, strict=True):
        if not (shard.selected or shard.firmware or shard.scope):  # it stopped before it began
            continue
        differing = [key for key in _MUST_AGREE if getattr(shard, key) != getattr(first, key)]
        if shard.selected not in ([], selected):
            differing.append("scenarios")
        if shard.flights and shard.gazebo != first.gazebo:
            differing.append(f"Gazebo, {shard.gazebo} against {first.gazebo}")
        if shard.flights and _baseline_of(shard) != _baseline_of(first):
            differing.append("its baseline")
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
    not_flown = {name: why for shard in shards for name, why in shard.not_flown.items()}
    whole = {
        "not_flown": not_flown,
        "selected": selected,
        "files": {name: files for shard in shards for name, files in shard.files.items()},
        "fingerprints": {k: v for shard in shards for k, v in shard.fingerprints.items()},
        "regressions": list(dict.fromkeys(r for s in shards for r in s.regressions)),
        "board": board.merged([shard.board for shard in shards], first.settings.limits),
    }
    if first.comparison:
        compared = (shard.comparison.flights for shard in shards if shard.comparison)
        lost = dict.fromkeys(selected, Change(kind="unknown", why_unknown="no shard has it"))
        first.comparison.flights = lost | {k: v for part in compared for k, v in part.items()}
    if covered := [shard.coverage for shard in shards if shard.coverage]:
        first.coverage = covered[0].with_taken({slot for part in covered for slot in part.taken})
    return first.model_copy(update=whole).with_flights(flights, problems)


def _baseline_of(shard: RunVerdict) -> str | None:
    return shard.comparison.baseline_sha256 if shard.comparison else None
