"""Array types shared by the package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Table: TypeAlias = NDArray[Any]  # one row per sample, with named columns
Vector: TypeAlias = Sequence[float] | Floats


def norms(vectors: Floats) -> Floats:
    """Length along the last axis."""
    lengths: Floats = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return lengths


def interpolate(times: Floats, known_times: Floats, known: Floats) -> Floats:
    """Rows of `known` (n, k) at other times, linearly; the ends are held."""
    return np.stack([np.interp(times, known_times, column) for column in known.T], axis=-1)


def longest_run_s(times_s: Floats, mask: Mask) -> float:
    """Duration of the longest unbroken stretch in which `mask` holds."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], mask, [0]])))
    return float(np.max(times_s[edges[1::2] - 1] - times_s[edges[::2]], initial=0.0))


def lasting(values: Floats, count: int) -> Floats:
    """The minimum over each `count` values in a row, which a brief spike cannot raise. With a count
    of 2, [1, 9, 2, 3] gives [1, 2, 2, 3]."""
    padded = np.pad(values, (0, count - 1), mode="symmetric")
    return np.asarray(sliding_window_view(padded, count).min(axis=1))
