"""Keeps every released module path working, though the package itself uses only the new ones."""

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Where each module went. A key with a colon is one name that left a module, under its new path.
# A value with a colon gives its new name too.
MOVED = {
    "arrays": "base.arrays",
    "assets": "base.assets",
    "board.figures:Difference": "board.figures:AnswerDifference",
    "board.steps:Answer": "board.steps:ControlAnswer",
    "board.steps:Step": "board.steps:ControlStep",
    "checks.causes": "checks._causes",
    "checks.clearance:exposures": "_released.exposures",
    "checks.commands": "filters.solver",
    "checks.envelope": "checks.extent",
    "checks.hazards": "_released.hazards",
    "checks.reference": "filters.reference",
    "checks.solver": "filters.solver",
    "cli": "commands.cli",
    "config.options:gather": "conducting.gather",
    "container.gate": "gate.in_image",
    "doctor": "gate.doctor",
    "errors": "base.errors",
    "files": "base.files",
    "filters.known": "_released.known",
    "filters.surroundings": "_released.surroundings",
    "flashing.start_up": "flashing._start_up",
    "flight.aircraft": "flight._aircraft",
    "flight.client": "scenario.client",
    "flight.conductor": "conducting.conductor",
    "flight.drone": "scenario.drone",
    "flight.leg": "scenario.leg",
    "flight.missions": "scenario.pilots",
    "flight.record": "record.data",
    "flight.session": "_released.session",
    "flight.storage": "record.storage",
    "flight.straight": "scenario.straight",
    "flight.tables": "flight._tables",
    "flight.ulog": "record.ulog",
    "gate.accept": "conducting.accept",
    "gate.cleared": "flashing.cleared",
    "gate.conductor": "conducting.conductor",
    "gate.equipment": "conducting.equipment",
    "gate.folder": "conducting.folder",
    "gate.gather": "conducting.gather",
    "gate.inputs": "conducting._scenario_files",
    "gate.markers": "conducting.markers",
    "gate.mutation": "search.mutation",
    "gate.progress": "conducting.progress",
    "gate.pytest_run": "conducting.pytest_run",
    "gate.runner": "conducting.runner",
    "gate.schedule": "conducting.schedule",
    "gate.stalls": "conducting.stalls",
    "gate.verify": "flashing.verify",
    "launch": "gate.launch",
    "link.requests": "link._requests",
    "options": "config.options",
    "parameter_file": "config.parameter_file",
    "parameters": "config.parameters",
    "processes": "base.processes",
    "pytest_run": "conducting.pytest_run",
    "regression": "verdict",
    "regression.accept": "conducting.accept",
    "regression.baseline": "verdict.baseline",
    "regression.compare": "verdict.compare",
    "rejudge": "gate.rejudge",
    "report.explain": "verdict.explain",
    "report.folder": "conducting.folder",
    "report.margins:to_markdown": "report._summary",
    "report.merge": "verdict.merge",
    "report.terminal:showing_progress": "conducting.progress",
    "report.trace:Outline": "verdict.outline",
    "report.verdict": "verdict.run",
    "rigs.gazebo.rig": "rigs.pairs",
    "rigs.matching": "rigs._matching",
    "rigs.model.rig": "rigs.pairs",
    "rigs.px4.airframe": "rigs.px4._airframe",
    "rigs.px4.boot": "rigs.px4._boot",
    "rigs.px4.build": "firmware.build",
    "rigs.px4.rig": "rigs.pairs",
    "runner": "conducting.runner",
    "scenario.clock": "scenario._clock",
    "scenario.mission": "scenario._mission",
    "scenario.mission_watch": "scenario._mission_watch",
    "scenario.script": "scenario._script",
    "search.envelope": "search.space",
    "sensing.sensor": "world.sensor",
    "settings": "config.settings",
    "ulog_file": "base.ulog_file",
    "verify": "flashing.verify",
    "world.airworthiness": "world._airworthiness",
    "world.hull": "world._hull",
    "world.multirotor": "world._multirotor",
    "world.rotors": "world._rotors",
    "world.sdf_tree:Scope": "world.sdf_tree:ModelScope",
    "world.sdf_writer": "world._sdf_writer",
}
_PACKAGE = "cbfgate."
_SPLIT = {key.partition(":")[0] for key in MOVED if ":" in key}


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        inner = name.removeprefix(_PACKAGE) if name.startswith(_PACKAGE) else ""
        if inner in MOVED:
            return ModuleSpec(name, _Alias())
        if inner not in _SPLIT:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)))
        spec.loader = _WithDepartedNames(spec.loader)
        return spec


class _Alias(Loader):
    """Loads an old path as the very module that it moved to, so that its classes are the same and a
    patch to it is seen."""

    def exec_module(self, module: ModuleType) -> None:
        new_name = _PACKAGE + MOVED[module.__name__.removeprefix(_PACKAGE)]
        sys.modules[module.__name__] = importlib.import_module(new_name)


class _WithDepartedNames(Loader):
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        def departed(name: str) -> Any:
            if home := MOVED.get(f"{module.__name__.removeprefix(_PACKAGE)}:{name}"):
                path, _, new_name = home.partition(":")
                return getattr(importlib.import_module(_PACKAGE + path), new_name or name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = departed
        self._loader.exec_module(module)
