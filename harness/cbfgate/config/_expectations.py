"""An expectations file: the failures that a team accepts, each with its bounds and a reason."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, StrictFloat, StringConstraints, model_validator

from cbfgate.base.errors import InputError, suggestion
from cbfgate.config import _measures
from cbfgate.config._measures import Rank, kind_of
from cbfgate.config.settings import Section, find_settings, read_toml, validated

Outcome = Literal["pass", "check", "goal", "margin", "pilot", "near", "hit", "crash"]
_Share = Annotated[float, Field(ge=0, le=1)]


class Entry(Section):
    """The worst that is accepted of one flight."""

    outcome: Outcome
    at_best: Outcome | None = None  # on a lucky seed, if that is better than `outcome`
    # By a measure's id: its worst accepted value, or true for an event.
    bounds: dict[str, StrictFloat | StrictBool] = Field(default_factory=dict)
    # Of sorties: the share that may have each outcome, or a worse one.
    rates: dict[Outcome, _Share] = Field(default_factory=dict)
    reason: Annotated[str, StringConstraints(strip_whitespace=True)] = ""
    required: bool = False  # the flight must be flown and pass, and `accept` never loosens that

    @property
    def rank(self) -> Rank:
        return Rank[self.outcome.upper()]

    @model_validator(mode="after")
    def _is_bounded(self) -> "Entry":
        for id_, bound in self.bounds.items():
            if not _measures.is_known(id_):
                raise ValueError(f"there is no measure {id_!r}.{suggestion(id_, _measures.KINDS)}")
            if (is_event := kind_of(id_).at_least is None) != (bound is True) or bound is False:
                raise ValueError(
                    f"the bound of {id_!r} must be {'true' if is_event else 'a number'}"
                )
        worst = max((kind_of(id_).rank for id_ in self.bounds), default=Rank.PASS)
        if worst != self.rank:
            raise ValueError(f'the outcome is "{self.outcome}", but its bounds give "{worst.word}"')
        if self.rank and self.required:
            raise ValueError('a flight that is required must have the outcome "pass"')
        if self.rank and not self.reason:
            raise ValueError("an accepted failure needs a reason")
        return self

    @classmethod
    def of(cls, bounds: Mapping[str, float | bool], reason: str, **others: Any) -> "Entry":
        worst = max((kind_of(id_).rank for id_ in bounds), default=Rank.PASS)
        values = {"outcome": worst.word, "bounds": bounds, "reason": reason}
        return cls.model_validate(values | others)

    @classmethod
    def of_stored(cls, misses: Mapping[str, float | None], reason: str) -> "Entry":
        """An entry from worst values that an earlier release stored, where a hit had no speed."""
        bounds: dict[str, float | bool] = {}
        for key, value in misses.items():
            for id_ in filter(_measures.is_known, _measures.ids_of_stored(key)):
                if (kind := kind_of(id_)).at_least is None:
                    bounds[id_] = True
                else:
                    bounds[id_] = kind.outer if value is None else kind.widened(value)
        return cls.of(bounds, reason)


class Expectations(Section):
    filter: str
    required_scenarios: tuple[str, ...] = ()  # files or folders, which join the core suite
    flights: dict[str, Entry] = Field(default_factory=dict)
    rehearsed: dict[str, Entry] = Field(default_factory=dict)  # on the model autopilot alone

    def entry(self, flight: str, is_rehearsal: bool) -> Entry | None:
        """A flight's entry, if any. A name without brackets covers all of a scenario's flights."""
        tables = (self.rehearsed, self.flights) if is_rehearsal else (self.flights,)
        names = flight, flight.partition("[")[0]
        return next((table[name] for table in tables for name in names if name in table), None)

    def unmatched(self, flights: Iterable[str]) -> list[str]:
        """The entries that are for none of those flights."""
        names = {name for flight in flights for name in (flight, flight.partition("[")[0])}
        return sorted({*self.flights, *self.rehearsed} - names)


class TeamFile(Section):
    """A team's own expectations, whose entries replace the shipped ones."""

    path: Path
    content: Expectations

    @property
    def scenarios(self) -> list[Path]:
        return [self.path.parent / name for name in self.content.required_scenarios]


def read(path: Path, filter_name: str) -> Expectations:
    found = validated(Expectations, read_toml(path), path)
    if found.filter != filter_name:
        raise InputError(f"{path} is for the {found.filter} filter, and not the {filter_name} one")
    return found


def place_for(filter_name: str, config: Path | None = None) -> Path:
    """The path of the team's expectations file: the nearest in the repository, or else a new one
    beside the settings."""
    name = f"cbfgate-expectations-{filter_name}.toml"
    folders = [config.absolute().parent] if config else []
    for folder in (Path.cwd(), *Path.cwd().parents):
        folders.append(folder)
        if (folder / ".git").exists():
            break
    home = settings.absolute().parent if (settings := config or find_settings()) else Path.cwd()
    return next((f for f in folders if (f / name).is_file()), home) / name


def team_file(filter_name: str, config: Path | None = None) -> TeamFile | None:
    if not (path := place_for(filter_name, config)).is_file():
        return None
    team = TeamFile(path=path, content=read(path, filter_name))
    if missing := [scenario for scenario in team.scenarios if not scenario.exists()]:
        raise InputError(f"{path}: required_scenarios: there is no file or folder {missing[0]}")
    return team
