"""One site in each of the forms that a team may have it in. A block is (centre, size), x east."""

import numpy as np
import trimesh

from support import model

FLOOR = ((0, 4, -0.1), (12, 20, 0.2))
WALL = ((0, 8.15, 2), (12, 0.3, 4))


def surface(blocks, longest_edge_m=None):
    parts = [trimesh.creation.box(size).apply_translation(centre) for centre, size in blocks]
    whole = trimesh.util.concatenate(parts)
    return whole.subdivide_to_size(longest_edge_m) if longest_edge_m else whole


def bare_world(path, *models):
    path.write_text(f'<sdf version="1.9"><world name="site">{"".join(models)}</world></sdf>')
    return path


def as_boxes(folder, blocks):
    shapes = [
        model(
            f"b{n}", "<box><size>{} {} {}</size></box>".format(*size), "{} {} {} 0 0 0".format(*at)
        )
        for n, (at, size) in enumerate(blocks)
    ]
    return bare_world(folder / "boxes.sdf", *shapes)


def as_slabs(folder, blocks, side_m=1.0):
    """Each block cut into boxes that are at most so long."""
    slabs = []
    for centre, size in blocks:
        counts = np.ceil(np.divide(size, side_m)).astype(int)
        steps = size / counts
        low = centre - np.divide(size, 2)
        slabs += [(low + (np.array(index) + 0.5) * steps, steps) for index in np.ndindex(*counts)]
    return as_boxes(folder, slabs)


def as_meshes(folder, blocks):
    for n, block in enumerate(blocks):
        surface([block]).export(folder / f"part{n}.obj")
    parts = [model(f"b{n}", f"<mesh><uri>part{n}.obj</uri></mesh>") for n in range(len(blocks))]
    return bare_world(folder / "meshes.sdf", *parts)


def as_one_mesh(folder, blocks):
    surface(blocks, 1.0).export(folder / "scan.stl")
    return bare_world(folder / "scan.sdf", model("scan", "<mesh><uri>scan.stl</uri></mesh>"))


def as_a_bare_mesh(folder, blocks):
    surface(blocks).export(folder / "hall.ply")
    return folder / "hall.ply"


def scanned_m(blocks, per_m2=60, noise_m=0.003):
    """Points at random on what a scanner above the floor would see."""
    mesh = surface(blocks)
    points_m = trimesh.sample.sample_surface(mesh, int(per_m2 * mesh.area), seed=1)[0]
    points_m = points_m[points_m[:, 2] > -0.01]
    return points_m + np.random.default_rng(1).normal(0, noise_m, points_m.shape)


def as_a_cloud(folder, blocks):
    trimesh.PointCloud(scanned_m(blocks)).export(folder / "cloud.ply")
    return folder / "cloud.ply"


FORMS = [as_boxes, as_slabs, as_meshes, as_one_mesh, as_a_bare_mesh, as_a_cloud]
