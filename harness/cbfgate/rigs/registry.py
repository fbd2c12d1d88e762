"""Finds the rig and the parameters that a run's options ask for."""

from collections.abc import Mapping

from cbfgate.base.errors import InputError
from cbfgate.config import parameters
from cbfgate.config.options import REHEARSALS, Options
from cbfgate.firmware.build import Build
from cbfgate.rigs import pairs
from cbfgate.rigs.base import RigFactory
from cbfgate.rigs.model import defaults
from cbfgate.rigs.px4 import hil


def rig_factory(options: Options) -> RigFactory:
    return {
        "model": pairs.ModelRig,
        "model-gazebo": pairs.ModelGazeboRig,
        "px4": pairs.Px4Rig,
        "gazebo": pairs.GazeboRig,
    }[options.rig]


def flight_parameters(options: Options, scenario: Mapping[str, float]) -> dict[str, float]:
    """The paper's tuning, the user's changes, then the scenario's, in the autopilot's types."""
    if options.rig in REHEARSALS:
        known = defaults.parameters(options.filter)
        owner = f"the model rig (--filter {options.filter})"
    else:
        build = Build.at(options.px4)
        known, owner = build.parameters, "this firmware"
        if build.filter != options.filter:
            raise InputError(
                f"{build.folder} holds the {build.filter} filter. For the {options.filter} one, "
                f"run `cbfgate patch PX4_DIR --filter {options.filter}` and rebuild"
            )
    tuning = parameters.PAPER_TUNING | parameters.HARDENED_DEFAULTS
    # Not every commit has all 15 parameters, and a dump holds more than any one autopilot has.
    absent = {name for name in parameters.controller_names() if name not in known}
    wanted = {
        **{name: value for name, value in tuning.items() if name in known},
        **{k: v for k, v in options.params.items() if not (k in absent and k in options.origins)},
        **scenario,
    }
    hil.refuse_contradictions(wanted)
    return parameters.typed(wanted, known, owner, options.origins)
