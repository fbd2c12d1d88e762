"""Flags that several commands share."""

from enum import Enum
from pathlib import Path
from typing import Annotated

from typer import Option


class RigChoice(str, Enum):
    auto = "auto"
    model = "model"
    model_gazebo = "model-gazebo"
    px4 = "px4"
    gazebo = "gazebo"


class FilterChoice(str, Enum):
    fork = "fork"
    hardened = "hardened"


class ToolchainChoice(str, Enum):
    compiler = "compiler"
    gazebo = "gazebo"


class SuiteChoice(str, Enum):
    core = "core"
    hazards = "hazards"
    stress = "stress"
    all = "all"


Rig = Annotated[
    RigChoice | None,
    Option(help="auto is gazebo. [default: px4 with a build, gazebo with source, else model]"),
]
Px4 = Annotated[Path | None, Option("--px4", metavar="BUILD_DIR", help="Or set CBFGATE_PX4.")]
Filter = Annotated[
    str | None,
    Option(
        "--filter",
        metavar="NAME",
        help="fork, closed-form, hardened, collision-prevention, or your own as FILE.py:CLASS. "
        "[default: the firmware's own]",
    ),
]
Params = Annotated[Path | None, Option(metavar="FILE", help="A parameter file, or a ULog.")]
Param = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="One PX4 parameter.")]
Seed = Annotated[int, Option(help="Of noise and faults.")]
Config = Annotated[Path | None, Option(metavar="FILE", help="Settings, in place of cbfgate.toml.")]
Strict = Annotated[
    bool, Option("--strict", help="No allowance in the limits, and no failure accepted.")
]
Verbose = Annotated[
    bool, Option("--verbose", "-v", help="Print every flight and remark, and not one screen.")
]
Out = Annotated[Path, Option(metavar="DIR", help="Replaces the run that is there.")]
NewOut = Annotated[Path | None, Option(metavar="DIR", help="Write the verdict and report here.")]
Gui = Annotated[bool, Option("--gui", help="Open Gazebo's window, and fly at real time.")]
NoDocker = Annotated[
    bool, Option("--no-docker", help="Build and fly on this machine, even with a Docker engine.")
]
Board = Annotated[
    str | None, Option(metavar="NAME", help="A PX4 target, such as mro_pixracerpro or px4_fmu-v6x.")
]
ElfFile = Annotated[
    Path | None, Option("--elf", metavar="FILE", help="The board's firmware. [default: build it]")
]
BoardLog = Annotated[
    Path | None, Option(metavar="LOG.ulg", help="From the board, to calibrate its time.")
]
Bisect = Annotated[
    bool,
    Option(
        "--bisect",
        help="For `git bisect run`: exit 125 for a commit that cannot be built or judged, and 128 "
        "for bad input.",
    ),
]
RESULTS = Path("results")


def name_of(choice: FilterChoice | str | None) -> str | None:
    return choice.value if isinstance(choice, FilterChoice) else choice
