"""Options from flags, files, the environment and the build that they name."""

import math
from collections.abc import Iterable
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.config._expectations import team_file
from cbfgate.config.options import IN_GAZEBO, REHEARSALS, Options, named_build, wanted_parameters
from cbfgate.config.settings import Settings, load_settings, validated
from cbfgate.filters import registry
from cbfgate.filters.base import Filter
from cbfgate.firmware.build import Build, twin_of
from cbfgate.flight._aircraft import require_margin, sized_settings


def filter_in_settings(settings: Settings, tree: Path | None) -> str | None:
    """The filter that the run's settings name, or else the firmware's own cbfgate.toml."""
    if not settings.filter and tree and (tree / "cbfgate.toml").is_file():
        settings = load_settings(tree / "cbfgate.toml")
    return settings.filter or None


def chosen_filter(flag: str | None, settings: Settings) -> Filter | None:
    """The filter that the flag names, or else the settings. None leaves the choice to the build."""
    if flag and ":" in flag:  # as in the image, where the settings' entry point is not installed
        return registry.named(flag)
    own = registry.named(settings.filter) if settings.filter else None  # the flag may name it
    return registry.named(flag) if flag else own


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

    settings, assignments = sized_settings(config, strict), list(assignments)
    if chosen := chosen_filter(filter_name, settings):
        settings = settings.model_copy(update={"filter": registry.spec_of(chosen)})
    name = chosen.name if chosen else Build.at(px4).filter if px4 else registry.AUTHORS.name
    settings = settings if board is None else settings.model_copy(update={"board": board})
    choice = wanted_parameters(settings, settings.parameter_file(params_file), assignments)

    named = {"rig": rig, **given, "baseline": baseline}
    flags = [word for name, value in named.items() if value for word in (f"--{name}", str(value))]
    flags += [word for assignment in assignments for word in ("--param", assignment)]
    flags += ["--seed", str(seed), *(["--strict"] if strict else [])]
    values = {"rig": rig, "px4": px4 and px4.resolve(), "filter": name}
    values |= {"baseline": baseline, "sanitized_px4": px4 and twin_of(px4.resolve())}
    rest = {"seed": seed, "settings": settings, "gui": gui, "flags": flags}
    rest |= {"params": choice.values, "origins": choice.origins, "left_out": choice.left_out}
    rest["others"] = {k: v for k, v in choice.unapplied.items() if math.isfinite(v)}
    rest["expectations"] = team_file(name, config)
    options = validated(Options, values | rest, "options")
    require_margin(options)
    return options
