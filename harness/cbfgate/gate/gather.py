"""Options from flags, files, the environment and the build that they name."""

from collections.abc import Iterable
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.config.options import IN_GAZEBO, REHEARSALS, Options, named_build, wanted_parameters
from cbfgate.config.settings import load_settings, validated
from cbfgate.firmware.build import Build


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
    board: str | None = None,
) -> Options:
    """Options from what the user typed."""
    given = {"px4": px4, "filter": filter_name, "params": params_file, "config": config}
    px4 = px4 if rig in REHEARSALS else named_build(px4)
    rig = rig or ("px4" if px4 else "model")
    if rig in REHEARSALS and px4:
        raise InputError(
            f"the {rig} rig flies no firmware; leave out --px4, or choose another --rig"
        )
    if gui and rig not in IN_GAZEBO:
        raise InputError("--gui needs --rig gazebo")
    if seed < 0:
        raise InputError("--seed cannot be negative")
    if filter_name is None and px4:
        filter_name = Build.at(px4).filter

    settings, assignments = load_settings(config, strict), list(assignments)
    settings = settings if board is None else settings.model_copy(update={"board": board})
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
