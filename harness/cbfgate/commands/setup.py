"""Commands that prepare firmware and rigs."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cbfgate.base.errors import InputError
from cbfgate.commands.flags import (
    Board,
    Config,
    Filter,
    Px4,
    RigChoice,
    ToolchainChoice,
    name_of,
)


def init(
    params: Annotated[
        Path | None,
        Argument(metavar="[FILE]", help="The aircraft's parameter file, or a ULog of it."),
    ] = None,
    mass_kg: Annotated[float | None, Option(metavar="KG", help="At take-off.")] = None,
    propeller_m: Annotated[float | None, Option(metavar="M", help="The diameter.")] = None,
    wheelbase_m: Annotated[
        float | None, Option(metavar="M", help="Across the motors. [default: from the parameters]")
    ] = None,
    thrust_n: Annotated[
        float | None, Option(metavar="N", help="Of all rotors. [default: from the hover throttle]")
    ] = None,
    action: Annotated[
        str, Option(metavar="OWNER/REPO@REF", help="Where the workflow finds cbfgate.")
    ] = "OWNER/cbfgate@main",
) -> None:
    """In a firmware repository, write the settings, a first scenario and a CI workflow."""
    from cbfgate.gate._first_files import Size, write_first_files

    size = Size(mass_kg, propeller_m, wheelbase_m, thrust_n)
    print(*write_first_files(params, size, action), sep="\n")


def patch(
    px4_dir: Annotated[Path, Argument(help="A checkout of either fork.")],
    filter_name: Annotated[
        str | None, Option("--filter", metavar="NAME", help="[default: the one that is there]")
    ] = None,
    check: Annotated[bool, Option("--check", help="Change nothing; exit 1 if due.")] = False,
    revert: Annotated[bool, Option("--revert", help="Take the patch out.")] = False,
) -> None:
    """Add true filter timing to a checkout, and with --filter hardened our filter too."""
    from cbfgate.filters import registry
    from cbfgate.filters.hardened import NEEDS_EMPTY_FRAMES, HardenedFilter
    from cbfgate.firmware import patch as patcher

    if revert and filter_name:
        raise InputError("--revert takes out everything, so it takes no --filter")
    if (
        wanted := None if revert else patcher.wanted(px4_dir, name_of(filter_name))
    ) is None and not revert:
        print(f"The {filter_name} filter needs no patch.")
        return
    files = patcher.changes(px4_dir, wanted)
    if not check:
        patcher.write(px4_dir, files)
    for name, content in files.items():
        print("would change" if check else "removed" if content is None else "wrote", name)
    if check and files:
        raise typer.Exit(1)
    state = "is not patched"
    if wanted:
        state = f"has the timing patch and the {registry.in_words(wanted)} filter"
    print(f"{px4_dir} {state}." + (" Rebuild it." if files else ""))
    if wanted == HardenedFilter.name:
        print(f"{NEEDS_EMPTY_FRAMES}.")
        print("Set CBF_RANGE and CBF_FOV_DEG to no more than your camera sees.")


def build(
    px4_dir: Annotated[
        Path | None, Argument(help="A checkout. [default: PX4_DIR, or PX4_REPO at PX4_REF]")
    ] = None,
    filter_name: Filter = None,
    config: Config = None,
    staged: Annotated[bool, Option("--staged", hidden=True)] = False,
    board: Board = None,
    sanitized: Annotated[
        bool, Option(help="Also make the sanitizer build, in which memory errors are seen.")
    ] = True,
) -> None:
    """Build firmware for simulation or a board, and print its folder. The source is only read."""
    from cbfgate.base.cache import to_stderr
    from cbfgate.conducting.gather import filter_in_settings
    from cbfgate.config.settings import load_settings
    from cbfgate.firmware.compiler import compile_firmware
    from cbfgate.firmware.origin import Origin
    from cbfgate.firmware.staging import Staged, stage
    from cbfgate.firmware.twins import compile_for_the_gate

    origin = Origin.from_environment(px4_dir)
    if staged and px4_dir:  # by the host, for the image
        files = Staged.load(px4_dir)
    else:
        settings = load_settings(config)
        chosen = name_of(filter_name) or filter_in_settings(settings, origin.tree)
        files = stage(origin, chosen, settings.build, to_stderr, board)
    if board:
        print(compile_firmware(files, origin.lineage, to_stderr))
    else:
        print(compile_for_the_gate(files, origin.lineage, to_stderr, sanitized))


def toolchain(
    part: Annotated[ToolchainChoice | None, Argument(help="[default: both]")] = None,
) -> None:
    """Install PX4's build tools and Gazebo into the cache now, and not on first use."""
    from cbfgate.base.cache import to_stderr
    from cbfgate.firmware.toolchain import Toolchain
    from cbfgate.rigs.gazebo import install

    if part != ToolchainChoice.gazebo:
        print(Toolchain.named("compiler").ensure(to_stderr))
    if part != ToolchainChoice.compiler:
        print(install.ensure(to_stderr).prefix)


def image(
    filter_name: Filter = None,
    name: Annotated[bool, Option("--name", help="Print its tag, and build nothing.")] = False,
    tools: Annotated[
        bool, Option("--tools", help="Only the toolchain's image, which the gate's is built on.")
    ] = False,
) -> None:
    """Build the gate's Docker image, from PX4_DIR, or from PX4_REPO at PX4_REF."""
    from cbfgate.container import engine
    from cbfgate.container.image import build, gate_recipe, tools_recipe
    from cbfgate.gate.in_image import ensure_image

    chosen = name_of(filter_name)
    if name:
        print((tools_recipe() if tools else gate_recipe(chosen)).tag())
    elif tools:
        with engine.session() as client:
            print(build(client, tools_recipe(), lambda line: print(line, flush=True)))
    else:
        print(ensure_image(chosen))


def doctor(
    rig: Annotated[RigChoice, Option(help="Exit 3 unless this rig is ready.")] = RigChoice.model,
    px4: Px4 = None,
) -> None:
    """Say what each rig lacks, and how to get it."""
    from cbfgate.config.options import named_build
    from cbfgate.gate.doctor import diagnose

    diagnoses = diagnose(named_build(px4))
    for diagnosis in diagnoses:
        print(f"{diagnosis.rig}: {'ready' if diagnosis.ready else 'not ready'}")
        print(*(f"  {line}" for line in diagnosis.lines), sep="\n")
    if not any(d.ready for d in diagnoses if rig.value in (d.rig, "auto")):
        raise typer.Exit(3)
