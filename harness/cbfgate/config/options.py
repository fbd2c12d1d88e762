"""Everything that decides how a run is flown. It is stored with the results."""

import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from pydantic import Field

from cbfgate.config import parameters
from cbfgate.config._expectations import TeamFile
from cbfgate.config.parameter_file import Choice, read_parameter_file
from cbfgate.config.settings import Section, Settings

RigName = Literal["model", "model-gazebo", "px4", "gazebo"]
FilterName = str  # of an object in filters/registry.py
REHEARSALS = ("model", "model-gazebo")  # the rigs that fly no firmware
IN_GAZEBO = ("gazebo", "model-gazebo")


class Options(Section):
    rig: RigName = "model"
    px4: Path | None = None
    sanitized_px4: Path | None = None  # the same source, built with ASan and UBSan
    filter: FilterName = "fork"
    seed: int = 0
    params: dict[str, float] = Field(default_factory=dict)  # changes to the paper's tuning
    origins: dict[str, str] = Field(default_factory=dict)  # of those that came from a file
    others: dict[str, float] = Field(default_factory=dict)  # the file's, beyond the controllers'
    left_out: tuple[str, ...] = ()  # the file's hardware parameters
    settings: Settings = Settings()
    gui: bool = False
    why_rehearsed: str = ""  # where firmware was wanted, and none could be had
    baseline: Path | None = None
    expectations: TeamFile | None = None
    flags: tuple[str, ...] = ()  # the command-line flags that give these options

    def command(self, *arguments: str) -> str:
        return shlex.join(["cbfgate", *arguments, *self.flags])


def named_build(flag: Path | None) -> Path | None:
    return flag or (Path(os.environ["CBFGATE_PX4"]) if os.environ.get("CBFGATE_PX4") else None)


def wanted_parameters(
    settings: Settings, params_file: Path | None, assignments: Iterable[str]
) -> Choice:
    """The parameters that the user asked for. Later sources win: settings, --params, --param."""
    standing = {name.upper(): value for name, value in settings.params.items()}
    file = read_parameter_file(params_file) if params_file else Choice()
    typed_in = parameters.from_assignments(assignments)
    return Choice(
        standing | file.values | typed_in,
        {name: file.origins[name] for name in file.values if name not in typed_in},
        [name for name in file.left_out if name not in typed_in],
        file.unapplied,
    )
