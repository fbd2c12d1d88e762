"""Finds the rig and the parameters that a run's options ask for."""

from collections.abc import Mapping

from cbfgate.base.errors import InputError
from cbfgate.config import derived, parameters
from cbfgate.config._flown import flown_of
from cbfgate.config.options import REHEARSALS, Options
from cbfgate.filters import registry
from cbfgate.filters._companion import own_parameters
from cbfgate.firmware.build import Build
from cbfgate.rigs import pairs
from cbfgate.rigs._matching import rate_gains
from cbfgate.rigs.model import defaults
from cbfgate.rigs.px4 import hil
from cbfgate.world.vehicle import Vehicle


def rig_factory(options: Options) -> type[pairs.Pair]:
    kinds: dict[str, type[pairs.Pair]] = {
        "model": pairs.ModelRig,
        "model-gazebo": pairs.ModelGazeboRig,
        "px4": pairs.Px4Rig,
        "gazebo": pairs.GazeboRig,
    }
    return kinds[options.rig]


def flight_parameters(
    options: Options, scenario: Mapping[str, float], vehicle: Vehicle | None = None
) -> dict[str, float]:
    """A flight's parameters in the autopilot's types: the filter's tuning, then the user's changes,
    then the scenario's. Rate loops that none of them tunes are fitted to the `vehicle`."""
    filter_ = registry.of(options)
    if options.rig in REHEARSALS:
        known, tuning = defaults.parameters(options.filter), filter_.tuning
        owner = f"the model rig (--filter {options.filter})"
    else:
        build = Build.at(options.px4)
        build.require(filter_)
        known, owner = build.parameters, "this firmware"
        tuning = filter_.tuning_for(build.release)
    if taken := sorted(own_parameters(filter_).keys() & known.keys()):
        raise InputError(f"{taken[0]} is a parameter of PX4; give {filter_.title}'s another name")
    known = {**known, **own_parameters(filter_)}
    if registry.file_of(filter_):  # a slip in a team's own object must not go unflown
        inherited = registry.HARDENED.tuning
        parameters.typed({k: v for k, v in tuning.items() if k not in inherited}, known, owner, {})
    # Not every commit has all 15 parameters, and a dump holds more than any one autopilot has.
    absent = {
        name
        for name in options.params.keys() & options.origins.keys() - known.keys()
        if parameters.is_of_another_release(name)
    }
    if options.rig in REHEARSALS:
        absent |= set(derived.MASTERS)  # what they set is still applied
    wanted = {
        **flown_of(options.others, known),
        **{name: value for name, value in tuning.items() if name in known},
        **{name: value for name, value in options.params.items() if name not in absent},
    }
    wanted = parameters.typed({**wanted, **scenario}, known, owner, options.origins)
    wanted |= rate_gains(vehicle, wanted) if vehicle else {}
    hil.refuse_contradictions(wanted)
    return _as_px4_holds_them(wanted, {**options.params, **scenario}, scenario, known)


def _as_px4_holds_them(
    wanted: dict[str, float],
    asked: Mapping[str, float],
    scenario: Mapping[str, float],
    known: Mapping[str, float],
) -> dict[str, float]:
    """The wanted parameters at the values that PX4 will hold, so that each reads back as it was
    set. PX4 overwrites some from others, such as MPC_XY_CRUISE from MPC_XY_VEL_ALL."""
    for master in derived.MASTERS:
        led = derived.set_by(master, asked)
        if master in known and not led.keys() & scenario.keys():
            wanted = {name: value for name, value in wanted.items() if name not in led}
        elif led:  # the scenario's own value must hold, or this autopilot has no such master
            wanted |= {k: float(v) for k, v in led.items() if k in known and k not in scenario}
            wanted |= {master: known[master]} if master in known else {}
    held = derived.settled({**known, **wanted})
    for name in scenario.keys() & wanted.keys():
        if (
            held[name] != wanted[name]
            and derived.settled({**known, **scenario})[name] != wanted[name]
        ):
            raise InputError(
                f"{name}={wanted[name]:g} has no effect: PX4 holds it at {held[name]:g}"
            )
    return {name: held[name] for name in wanted}
