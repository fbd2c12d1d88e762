"""The tree of an SDF file: includes expanded, and every pose resolved through its frames."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cbfgate.base.arrays import Floats
from cbfgate.world import sdf_xml
from cbfgate.world.frames import Pose
from cbfgate.world.sdf_xml import Element, refuse

MAX_INCLUDE_DEPTH = 32
MAX_MODELS = 20_000
MAX_FRAME_CHAIN = 100
_OWN_FRAMES = ("", "__model__", "world")
_UNMEASURABLE = ("actor", "population")


@dataclass(eq=False)
class ModelScope:
    """A world or a model. `placer` gives its pose: the <include>, or the element itself."""

    name: str
    element: Element
    placer: Element
    parent: "ModelScope | None" = None
    merged: bool = False
    frames: dict[str, Element] = field(default_factory=dict)
    models: dict[str, "ModelScope"] = field(default_factory=dict)
    saved_poses: dict[str, Pose] = field(default_factory=dict)  # from <state>, in the world
    include: Element | None = None
    saved_scale: Floats | None = None  # from <state>, of a model that was stretched

    def walk(self) -> Iterator["ModelScope"]:
        yield self
        for model in self.models.values():
            yield from model.walk()

    def path(self, *names: str) -> str:
        if self.parent is None:
            return "::".join(names)
        return self.parent.path(*names) if self.merged else self.parent.path(self.name, *names)

    def links(self) -> Iterator[tuple["ModelScope", str, Element]]:
        for scope in self.walk():
            for name, element in scope.frames.items():
                if element.tag == "link":
                    yield scope, name, element

    def pose(self, depth: int = 0) -> Pose:
        """The model's pose in the frame of the root."""
        if "" in self.saved_poses or self.parent is None:
            return self.saved_poses.get("", Pose())
        pose = self.parent.place(self.placer, "", depth)
        anchor = self.placer.findtext("placement_frame") or self.element.get("placement_frame")
        if anchor:
            alone = ModelScope(
                "", self.element, self.placer, frames=self.frames, models=self.models
            )
            pose = pose @ alone.frame_pose(anchor.strip(), self.placer, depth + 1).inverse()
        return pose

    def place(self, element: Element, default_frame: str, depth: int = 0) -> Pose:
        """The pose of one of this scope's elements, in the frame of the root."""
        pose, relative_to = sdf_xml.pose_of(element)
        return self.frame_pose(relative_to or default_frame, element, depth + 1) @ pose

    def frame_pose(self, name: str, asker: Element, depth: int = 0) -> Pose:
        if depth > MAX_FRAME_CHAIN:
            raise refuse(asker, "the relative_to frames form a cycle")
        if name in _OWN_FRAMES:
            return self.pose(depth)
        if name in self.saved_poses:
            return self.saved_poses[name]
        if name in self.frames:
            frame = self.frames[name]
            default = frame.get("attached_to") or sdf_xml.text_of(frame, "child", "")
            return self.place(frame, default, depth)
        head, _, rest = name.partition("::")
        if head in self.models:
            return self.models[head].frame_pose(rest, asker, depth + 1)
        for model in self.models.values():
            if model.merged and model.knows(head):
                return model.frame_pose(name, asker, depth + 1)
        raise refuse(asker, f"there is no frame named {name!r}")

    def knows(self, name: str) -> bool:
        merged = (model for model in self.models.values() if model.merged)
        return name in self.frames or name in self.models or any(m.knows(name) for m in merged)


class Reader:
    def __init__(self, path: Path, text: str = "") -> None:
        """If `text` is given, it is read in place of the file's content."""
        self.path = path.resolve()
        self.folders = sdf_xml.model_folders(self.path.parent)
        self._files: dict[Path, Element] = {self.path: sdf_xml.parse(path, text)} if text else {}
        self._model_count = 0

    def read(self, tag: str) -> ModelScope:
        """The file's <world> or <model>."""
        root = self._parse(self.path)
        found = root.findall(tag)
        if root.tag != "sdf" or len(found) != 1:
            raise refuse(root, f"expected <sdf> with one <{tag}>")
        if tag == "world" and (stray := root.find("model")) is not None:
            raise refuse(stray, f"the <model> {stray.get('name')!r} is outside the <world>")
        scope = ModelScope(found[0].get("name", ""), found[0], found[0])
        self._fill(scope, (self.path,))
        for state in scope.element.findall("state"):
            _apply_state(scope, state)
        return scope

    @property
    def files(self) -> list[Path]:
        """The files that have been read so far."""
        return list(self._files)

    def _parse(self, path: Path) -> Element:
        if path not in self._files:
            self._files[path] = sdf_xml.parse(path)
        return self._files[path]

    def _fill(self, scope: ModelScope, chain: tuple[Path, ...]) -> None:
        self._model_count += 1
        if self._model_count > MAX_MODELS:
            raise refuse(scope.placer, f"more than {MAX_MODELS} models")
        for child in scope.element:
            name = child.get("name", "")
            if child.tag in _UNMEASURABLE:
                raise refuse(child, f"cannot measure the <{child.tag}> {name!r}")
            if child.tag in ("link", "frame", "joint"):
                if (
                    child.tag == "link"
                    and name in scope.frames
                    and scope.frames[name].tag == "link"
                ):
                    raise refuse(child, f"two links are named {name!r}")
                if child.tag == "link" or name not in scope.frames:
                    scope.frames[name] = child
            elif child.tag == "model":
                self._add(ModelScope(name, child, child, scope), chain)
            elif child.tag == "include":
                self._include(scope, child, chain)

    def _include(self, scope: ModelScope, include: Element, chain: tuple[Path, ...]) -> None:
        path = sdf_xml.model_file(sdf_xml.locate(include, self.folders))
        if path in chain:
            raise refuse(include, f"{path} includes itself")
        if len(chain) > MAX_INCLUDE_DEPTH:
            raise refuse(include, f"includes are nested more than {MAX_INCLUDE_DEPTH} deep")
        if any(str(child.tag).endswith("params") for child in include):
            raise refuse(include, "cannot apply <experimental:params>")
        root = self._parse(path)
        model = root.find("model")
        if len(root.findall("model")) > 1:
            raise refuse(include, f"{path} holds several models, and an include takes one")
        if model is None:
            if root.find("light") is None:
                raise refuse(include, f"cannot measure {path}: it holds no <model>")
            return
        name = sdf_xml.text_of(include, "name", model.get("name", ""))
        placer = model if include.find("pose") is None else include
        merged = sdf_xml.is_true(include.get("merge"))
        self._add(ModelScope(name, model, placer, scope, merged, include=include), (*chain, path))

    def _add(self, model: ModelScope, chain: tuple[Path, ...]) -> None:
        assert model.parent is not None
        if model.name in model.parent.models:
            raise refuse(model.placer, f"two models are named {model.name!r}")
        model.parent.models[model.name] = model
        self._fill(model, chain)


def _apply_state(scope: ModelScope, state: Element) -> None:
    """Applies the poses and scales of a <state>, in which Gazebo Classic saves where things were
    dragged to, in world coordinates."""
    for change in ("insertions", "deletions"):
        if state.find(f"{change}/*") is not None:
            raise refuse(state, f"cannot apply <{change}> in a <state>")
    for saved in state.findall("model"):
        model = scope.models.get(saved.get("name", ""))
        if model is None:
            continue
        if ((scale := sdf_xml.numbers(saved, "scale", 3, "1 1 1")) <= 0).any():
            raise refuse(saved, f"the <scale> saved for {model.name!r} must be positive")
        if (scale != 1).any():
            model.saved_scale = scale
        for name, part in [("", saved), *((k.get("name", ""), k) for k in saved.findall("link"))]:
            if part.find("pose") is not None:
                model.saved_poses[name] = sdf_xml.pose_of(part)[0]
        _apply_state(model, saved)
