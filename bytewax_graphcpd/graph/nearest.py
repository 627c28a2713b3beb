"""Edges to each sensor's nearest others."""

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Ints, Sparse, column_chunks
from bytewax_graphcpd.core.errors import InputError

DEFAULT_NEIGHBOURS = 5
# Keeps a remote sensor attached to a tight cluster.
_LEAST_WEIGHT = 1e-3


def nearest_neighbour_weights(points: Floats, neighbours: int, geographic: bool) -> Sparse:
    """Return weights exp(−d² / (r_i r_j)) to each point's nearest, where r is the distance to the last of them.

    The local scale r gives dense and sparse parts of a network comparable weights.
    """
    from scipy.spatial import KDTree  # Slow to import.

    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise InputError("coordinates must be finite numbers, one row for each vertex")
    neighbours = _possible(neighbours, len(points))
    places = _on_unit_sphere(points) if geographic else points
    distances, nearest = KDTree(places).query(places, k=list(range(1, neighbours + 2)))
    if geographic:
        distances = 2 * np.arcsin(np.minimum(distances / 2, 1))
    return _weights(distances, nearest)


def weights_along_paths(lengths: Sparse, places: Ints, neighbours: int) -> Sparse:
    """Return `nearest_neighbour_weights` among some `places` of a network, by the shortest paths between them."""
    from scipy.sparse.csgraph import dijkstra  # Slow to import.

    neighbours, found = _possible(neighbours, len(places)), []
    for rows in column_chunks((lengths.shape[0], len(places)), 2**22):
        paths = dijkstra(lengths, directed=False, indices=places[rows])[:, places]
        nearest = np.argsort(paths, axis=1, kind="stable")[:, : neighbours + 1]
        found.append((np.take_along_axis(paths, nearest, 1), nearest))
    return _weights(*map(np.vstack, zip(*found, strict=True)))


def _possible(neighbours: int, count: int) -> int:
    if neighbours < 1:
        raise InputError(f"neighbours cannot be {neighbours}: it must be 1 or more")
    return min(neighbours, count - 1)


def _weights(distances: Floats, nearest: Ints) -> Sparse:
    """Turn each point's nearest others into weights.

    Each row has one more than the neighbours, in order. An infinite distance is no edge.
    """
    count, neighbours = len(nearest), nearest.shape[1] - 1
    # A point comes first in its own list, unless others share its place.
    keep = np.argsort(nearest == np.arange(count)[:, None], axis=1, kind="stable")[:, :neighbours]
    reach = np.nan_to_num(distances, posinf=0).max(axis=1)
    distances, nearest = np.take_along_axis(distances, keep, 1), np.take_along_axis(nearest, keep, 1)
    scale = np.maximum(reach[:, None] * reach[nearest], 1e-200)
    weights = np.maximum(np.exp(-(distances**2) / scale), _LEAST_WEIGHT) * np.isfinite(distances)
    rows = np.repeat(np.arange(count), neighbours)
    return sparse.csr_array((weights.ravel(), (rows, nearest.ravel())), shape=(count, count))


def on_a_map(points: Floats, geographic: bool) -> Floats:
    """Project points to east and north, in one unit."""
    if not geographic:
        return np.column_stack([points, np.zeros(len(points))])[:, :2].copy()
    latitude, longitude = points.T
    east = (longitude - longitude[0] + 180) % 360 - 180
    return np.column_stack([east * np.cos(np.radians(latitude.mean())), latitude])


def _on_unit_sphere(points: Floats) -> Floats:
    """Place points on the unit sphere, where chords order pairs as great circles do."""
    if points.shape[1] != 2 or (np.abs(points) > (90, 360)).any():
        raise InputError("geographic coordinates are latitude (−90 to 90) and then longitude, in degrees")
    latitude, longitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
