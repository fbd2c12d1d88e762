"""Solids as one surface, which gives the same answers however it was divided into files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbfgate import _native
from cbfgate.base.arrays import Floats, Mask, Vector, norms
from cbfgate.world.frames import Pose
from cbfgate.world.mesh import Mesh
from cbfgate.world.rays import cast
from cbfgate.world.solids import Solid, of_mesh

_Indices = NDArray[np.int64]
# With the indices of the solids that it is made of, and the face at which each of them ends.
_Piece = tuple[Solid, _Indices, _Indices]
_MOST_JOINED = 1_500_000  # triangles; copies of a fine mesh beyond that go on sharing its trees
_BALL_SHARE, _LEAST_BALL_M = 0.8, 0.05
_SETTLED_M, _MOST_ROLLS = 1e-4, 12


class Nearest(NamedTuple):
    """A point on a surface for each of n places, as seen from that place."""

    distance_m: Floats  # (n,), negative inside a solid that is no mesh
    away: Floats  # (n, 3), the unit vector out of the surface and through the place
    which: _Indices  # (n,), the index of the solid

    def points_m(self, places_m: Floats) -> Floats:
        return places_m - self.away * self.distance_m[:, None]


class Site:
    def __init__(self, solids: Iterable[Solid]) -> None:
        self.solids = tuple(solids)
        self._numbers = np.flatnonzero([bool(solid.primitive) for solid in self.solids])
        self._primitives = [solid.primitive for solid in self.solids if solid.primitive]

    @property
    def is_convex(self) -> bool:
        return len(self.solids) == 1 and not self.solids[0].mesh

    @cached_property
    def _others(self) -> list[_Piece]:
        """The planes and the joined meshes."""
        one = np.ones(1, np.int64)
        found = [(s, i * one, one) for i, s in enumerate(self.solids) if s.shape == "plane"]
        numbers = np.flatnonzero([bool(solid.mesh) for solid in self.solids])
        meshes = _joined(tuple(self.solids[number] for number in numbers)) if len(numbers) else []
        return found + [(solid, numbers[group], ends) for solid, group, ends in meshes]

    @cached_property
    def pieces(self) -> list[Solid]:
        """The same surface in fewer solids, each of which costs a query."""
        return [s for s in self.solids if s.primitive] + [piece[0] for piece in self._others]

    @cached_property
    def _bounds_m(self) -> Floats:
        """(pieces, 2, 3)"""
        return np.array([piece.bounds_ned_m() for piece in self.pieces]).reshape(-1, 2, 3)

    def around(self, points_ned_m: Floats, margin_m: float = 0.0) -> list[Solid]:
        """The pieces that may reach into the box that holds those points."""
        low, high = points_ned_m.min(axis=0) - margin_m, points_ned_m.max(axis=0) + margin_m
        meets = ((self._bounds_m[:, 0] <= high) & (self._bounds_m[:, 1] >= low)).all(axis=1)
        return [self.pieces[row] for row in np.flatnonzero(meets)]

    def along(self, from_ned_m: Floats, direction: Vector, most_m: float) -> list[Solid]:
        """The pieces that a unit ray may hit."""
        return self.around(
            np.array([from_ned_m, from_ned_m + np.multiply(direction, most_m)]), 1e-3
        )

    def range_m(
        self, from_ned_m: Floats, direction: Vector, most_m: float, backs_too: bool = False
    ) -> float:
        """Along one unit ray; infinite past the limit."""
        ray = np.array(direction, np.float32).reshape(3, 1)
        near = self.along(from_ned_m, direction, most_m)
        return float(cast(near, Pose(from_ned_m), ray, most_m, backs_too)[0])

    def distance_m(self, places_ned_m: Floats) -> Floats:
        return self.nearest(places_ned_m).distance_m

    def nearest(self, places_ned_m: Floats) -> Nearest:
        places_m, count = np.ascontiguousarray(places_ned_m, float), len(places_ned_m)
        least_m, away = np.full(count, np.inf), np.zeros((count, 3))
        index = np.zeros(count, np.int64)
        if self._primitives:
            _native.nearest_primitives(self._primitives, places_m, index, least_m, away)
            index = self._numbers[index]
        for solid, owners, ends in self._others_from(places_m[:1]):
            low, high = solid.bounds_ned_m()
            rows = np.flatnonzero(~(_gaps_m(places_m, low, high) > np.maximum(least_m, 0)))
            if not len(rows):
                continue
            local_m = solid.pose_ned.to_child(places_m[rows])
            if solid.mesh:
                on_it_m, faces = solid.mesh.nearest(local_m)
                distances_m = norms(local_m - on_it_m)
                outwards = (local_m - on_it_m) / np.maximum(distances_m, 1e-12)[:, None]
            else:
                distances_m, faces = local_m[:, 2], np.zeros(len(rows), int)
                outwards = np.tile([0.0, 0, 1], (len(rows), 1))
            wins = ~(distances_m >= least_m[rows])  # a place that is no number gets no distance
            rows = rows[wins]
            least_m[rows] = distances_m[wins]
            index[rows] = owners[np.searchsorted(ends, faces[wins], "right")]
            away[rows] = outwards[wins] @ solid.pose_ned.rotation.T
        return Nearest(least_m, away, index)

    def _others_from(self, place_m: Floats) -> list[_Piece]:
        """The nearest first, so that the rest can mostly be passed over."""
        if len(self._others) < 2 or not len(place_m):
            return self._others
        low, high = self._bounds_m[len(self._primitives) :].transpose(1, 0, 2)
        return [self._others[row] for row in np.argsort(_gaps_m(place_m, low, high))]

    def facing(self, places_m: Floats, room_m: Floats, probes_m: Floats) -> Nearest:
        """For each place, the nearest point of the surface that its probe lies next to.

        A wall ahead has such a point even while the floor is nearer. It is found by rolling a ball
        over the site from the probe towards the place, until it comes no nearer. The ball is nearly
        as large as the place's `room_m`, so it rolls over seams and over a scan's roughness.
        """
        radii_m = np.maximum(_BALL_SHARE * room_m, _LEAST_BALL_M)[:, None]
        first = self.nearest(probes_m)
        points_m, index = first.points_m(probes_m), first.which
        rows = np.arange(len(places_m))
        for _ in range(_MOST_ROLLS):
            here_m, radius_m = places_m[rows], radii_m[rows]
            ways_m = here_m - points_m[rows]
            before_m = np.maximum(norms(ways_m), 1e-12)
            ball_m = points_m[rows] + ways_m * radius_m / before_m[:, None]
            rolled = self.nearest(ball_m)
            points_m[rows], index[rows] = rolled.points_m(ball_m), rolled.which
            now_m = norms(here_m - points_m[rows])
            goes_on = np.abs(before_m - now_m) > _SETTLED_M
            rows, here_m, normals = rows[goes_on], here_m[goes_on], rolled.away[goes_on]
            if not len(rows):
                break
            # If the surface is flat, this is where the ball will end.
            heights_m = np.einsum("ij,ij->i", here_m - points_m[rows], normals)[:, None]
            ball_m = here_m - normals * (heights_m - radii_m[rows])
            leapt = self.nearest(ball_m)
            leapt_m = leapt.points_m(ball_m)
            gains = norms(here_m - leapt_m) < now_m[goes_on]
            points_m[rows[gains]], index[rows[gains]] = leapt_m[gains], leapt.which[gains]
        distances_m = norms(places_m - points_m)
        away = (places_m - points_m) / np.maximum(distances_m, 1e-12)[:, None]
        return Nearest(distances_m, away, index)

    def above(self, down_m: float, places_ned_m: Floats, margin_m: float) -> "Site":
        """What reaches higher than that level. Of a mesh that has to be cut for it, only what lies
        within the margin of the places is kept."""
        low, high = places_ned_m.min(axis=0) - margin_m, places_ned_m.max(axis=0) + margin_m
        kept = []
        for solid in self.solids:
            near, far = solid.bounds_ned_m()
            if near[2] >= down_m:
                continue
            if not solid.mesh or (is_high := reaches_above(solid, down_m)).all():
                kept.append(solid)
            elif (near <= high).all() and (far >= low).all():
                corners_m = solid.pose_ned.to_parent(solid.mesh.vertices_m)
                sides = np.packbits(np.hstack([corners_m < low, corners_m > high]), axis=1)[:, 0]
                a, b, c = sides[solid.mesh.faces.T]
                if (is_kept := is_high & (a & b & c == 0)).any():
                    kept.append(replace(solid, mesh=solid.mesh.part(is_kept)))
        return self if tuple(kept) == self.solids else Site(kept)


@lru_cache(maxsize=16)
def site_of(solids: tuple[Solid, ...]) -> Site:
    """The same object for the same solids, for those who ask about a whole world."""
    return Site(solids)


def reaches_above(solid: Solid, down_m: float) -> Mask:
    """For each face of a mesh."""
    assert solid.mesh
    pose = solid.pose_ned
    is_high = solid.mesh.vertices_m @ pose.rotation[2] + pose.position_m[2] < down_m
    a, b, c = is_high[solid.mesh.faces.T]
    return np.asarray(a | b | c)


def _gaps_m(places_m: Floats, low: Floats, high: Floats) -> Floats:
    return norms(np.maximum(np.maximum(low - places_m, places_m - high), 0))


@lru_cache(maxsize=8)
def _joined(solids: tuple[Solid, ...]) -> list[_Piece]:
    """Meshes, with the small ones made one."""
    meshes = [solid.mesh for solid in solids if solid.mesh]
    counts = np.array([len(mesh.faces) for mesh in meshes])
    order = np.argsort(counts, kind="stable")
    # The two largest stay as they are, since they are mostly a scan and its floor.
    is_small = (np.cumsum(counts[order]) <= _MOST_JOINED) & (np.arange(len(order)) < len(order) - 2)

    def groups() -> Iterator[list[int]]:
        yield from ([number] for number in order[~is_small])
        for sides in (False, True):
            yield [n for n in order[is_small] if meshes[n].has_two_sides == sides]

    found = []
    for group in filter(None, groups()):
        solid = solids[group[0]]
        if len(group) > 1:
            vertices_m = [solids[n].pose_ned.to_parent(meshes[n].vertices_m) for n in group]
            firsts = np.cumsum([0, *map(len, vertices_m[:-1])])
            faces = [meshes[n].faces + first for n, first in zip(group, firsts, strict=True)]
            sides = meshes[group[0]].has_two_sides
            solid = of_mesh("", Pose(), Mesh(np.vstack(vertices_m), np.vstack(faces), sides))
        found.append((solid, np.array(group), np.cumsum(counts[group])))
    return found
