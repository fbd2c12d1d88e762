"""Finds the rig and the parameters that a run's options ask for."""

from collections.abc import Mapping

from cbfgate import parameters
from cbfgate.errors import InputError
from cbfgate.options import Options
from cbfgate.rigs.base import RigFactory
from cbfgate.rigs.model import defaults
from cbfgate.rigs.px4.build import Build


def rig_factory(options: Options) -> RigFactory:
    if options.rig == "px4":
        from cbfgate.rigs.px4.rig import Px4Rig

        return Px4Rig
    if options.rig == "gazebo":
        from cbfgate.rigs.gazebo.rig import GazeboRig

        return GazeboRig
    from cbfgate.rigs.model.rig import ModelRig

    return ModelRig


def flight_parameters(options: Options, scenario: Mapping[str, float]) -> dict[str, float]:
    """The paper's tuning, the user's changes, then the scenario's, in the autopilot's types."""
    wanted = dict(parameters.PAPER_TUNING)
    if options.filter == "hardened":
        wanted |= parameters.HARDENED_DEFAULTS
    wanted |= {**options.params, **scenario}
    if options.rig == "model":
        owner = f"the model rig (--filter {options.filter})"
        return parameters.typed(wanted, defaults.parameters(options.filter), owner)

    build = Build.at(options.px4)
    if build.filter != options.filter:
        raise InputError(
            f"{build.folder} holds the {build.filter} filter. For the {options.filter} one, run "
            f"`cbfgate patch PX4_DIR --filter {options.filter}` and rebuild"
        )
    # Not every commit has all 15 parameters, but one that somebody asked for must exist.
    for name in wanted.keys() - build.parameters.keys() - {*options.params, *scenario}:
        del wanted[name]
    return parameters.typed(wanted, build.parameters, "this firmware")
