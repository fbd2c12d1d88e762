"""Everything that decides how a run is flown. It is stored with the results."""

import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from pydantic import Field

from cbfgate import parameters
from cbfgate.errors import InputError
from cbfgate.parameter_file import Choice, read_parameter_file
from cbfgate.settings import Section, Settings, load_settings, validated

RigName = Literal["model", "px4", "gazebo"]
FilterName = Literal["fork", "hardened"]


class Options(Section):
    rig: RigName = "model"
    px4: Path | None = None
    filter: FilterName = "fork"
    seed: int = 0
    params: dict[str, float] = Field(default_factory=dict)  # changes to the paper's tuning
    origins: dict[str, str] = Field(default_factory=dict)  # of those that came from a file
    left_out: tuple[str, ...] = ()  # the file's hardware parameters
    settings: Settings = Settings()
    gui: bool = False
    baseline: Path | None = None
    flags: tuple[str, ...] = ()  # the command-line flags that give these options

    def command(self, *arguments: str) -> str:
        return shlex.join(["cbfgate", *arguments, *self.flags])


def named_build(flag: Path | None) -> Path | None:
    return flag or (Path(os.environ["CBFGATE_PX4"]) if os.environ.get("CBFGATE_PX4") else None)


def wanted_parameters(
    settings: Settings, params_file: Path | None, assignments: Iterable[str]
) -> Choice:
    """Later sources win: settings, --params, --param."""
    standing = {name.upper(): value for name, value in settings.params.items()}
    file = read_parameter_file(params_file) if params_file else Choice()
    typed_in = parameters.from_assignments(assignments)
    return Choice(
        standing | file.values | typed_in,
        {name: file.origins[name] for name in file.values if name not in typed_in},
        [name for name in file.left_out if name not in typed_in],
    )


def gather(
    *,
    rig: str | None = None,
    px4: Path | None = None,
    filter_name: str | None = None,
    seed: int = 0,
    params_file: Path | None = None,
    assignments: Iterable[str] = (),
    config: Path | None = None,
    strict: bool = False,
    gui: bool = False,
    baseline: Path | None = None,
) -> Options:
    """Options from what the user typed."""
    given = {"px4": px4, "filter": filter_name, "params": params_file, "config": config}
    px4 = px4 if rig == "model" else named_build(px4)
    rig = rig or ("px4" if px4 else "model")
    if rig == "model" and px4:
        raise InputError(
            "the model rig flies no firmware; leave out --px4, or choose another --rig"
        )
    if gui and rig != "gazebo":
        raise InputError("--gui needs --rig gazebo")
    if seed < 0:
        raise InputError("--seed cannot be negative")
    if filter_name is None and px4:
        from cbfgate.rigs.px4.build import Build

        filter_name = Build.at(px4).filter

    settings, assignments = load_settings(config, strict), list(assignments)
    choice = wanted_parameters(settings, params_file, assignments)

    named = {"rig": rig, **given, "baseline": baseline}
    flags = [word for name, value in named.items() if value for word in (f"--{name}", str(value))]
    flags += [word for assignment in assignments for word in ("--param", assignment)]
    flags += ["--seed", str(seed), *["--strict"] * strict]
    values = {"rig": rig, "px4": px4 and px4.resolve(), "filter": filter_name or "fork"}
    values["baseline"] = baseline
    rest = {"seed": seed, "settings": settings, "gui": gui, "flags": flags}
    rest |= {"params": choice.values, "origins": choice.origins, "left_out": choice.left_out}
    return validated(Options, values | rest, "options")
