"""Where to draw each node: on its coordinates if it has them, and never on top of another."""

from __future__ import annotations

import numpy as np
import rustworkx as rx

from topologies.network import Network

__all__ = ["layout"]

_MAX_STRETCH = 1.8  # a map that is stretched more than this is hard to recognise
_PAIRS_LIMIT = 1500  # with more nodes than this, work on every pair of nodes takes too long
_FEW = 8  # a network with this many nodes or fewer is turned so that its first node is on the left
_FULL_EFFORT_LIMIT = 200  # a network with more nodes than this gets fewer steps


def layout(network: Network, width: float, height: float) -> dict[str, tuple[float, float]]:
    """Positions within a box whose origin is at its lower left. The same network gives the same ones."""
    names = list(network.nodes)
    if len(names) < 2:
        return dict.fromkeys(names, (width / 2, height / 2))
    box = np.array([width, height], dtype=float)
    room = 0.72 * float(np.sqrt(width * height / len(names)))
    number = {name: index for index, name in enumerate(names)}
    links = np.array([(number[link.a], number[link.b]) for link in network.links.values()], int).reshape(
        -1, 2
    )
    points = _fit(_first_guess(network, links), box)
    if len(names) <= _PAIRS_LIMIT:
        points = _spread(points, links, box, min(room, height / 4.5))
    return {name: (round(x, 2), round(y, 2)) for name, (x, y) in zip(names, points.tolist(), strict=True)}


def _first_guess(network: Network, links: np.ndarray) -> np.ndarray:
    given = [node.position for node in network.nodes.values()]
    if len(set(given) - {None}) > len(given) / 2:
        return _fill_in(np.array([position or (np.nan, np.nan) for position in given], float), links)
    if len(given) > _PAIRS_LIMIT:
        turns = np.linspace(0, 2 * np.pi, len(given), endpoint=False)
        return np.column_stack([np.cos(turns), np.sin(turns)])
    graph: rx.PyGraph = rx.PyGraph()
    graph.add_nodes_from(given)
    graph.extend_from_edge_list([(a, b) for a, b in links.tolist()])
    hops = rx.distance_matrix(graph, null_value=np.inf)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # separate parts sit side by side
    points = _by_hops(hops)
    points -= points.mean(axis=0)
    spans, axes = np.linalg.svd(points, full_matrices=False)[1:]
    if spans[0] > 1.1 * spans[1]:
        points = points @ axes.T  # turn the drawing so that its long side is horizontal
    elif len(points) <= _FEW:
        turn = np.arctan2(points[0, 1], points[0, 0])
        points = points @ np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    return points * (-1 if points[0, 0] > 0 else 1, -1 if points[1, 1] < 0 else 1)


def _by_hops(hops: np.ndarray) -> np.ndarray:
    """Make the nodes' distances match hop counts, by classical scaling and stress majorisation.

    NetworkX's Kamada-Kawai gives a similar result, but it imports SciPy, which delays the live page.
    """
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    points = vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], 0))
    points += np.random.default_rng(0).normal(0, 0.01, points.shape)
    weights = (hops > 0) / np.maximum(squares, 1)
    weights /= weights.sum(axis=1, keepdims=True)
    for _ in range(100 if len(points) <= _FULL_EFFORT_LIMIT else 15):
        apart = points[:, None] - points[None]
        short = hops / np.maximum(np.hypot(apart[..., 0], apart[..., 1]), 1e-9) - 1
        points += 0.8 * (apart * (weights * short)[..., None]).sum(axis=1)
    return points


def _fill_in(points: np.ndarray, links: np.ndarray) -> np.ndarray:
    """A node with no coordinates goes among its neighbours."""
    here, there = np.concatenate([links, links[:, ::-1]]).T
    while (ready := np.isnan(points[here, 0]) & ~np.isnan(points[there, 0])).any():
        for node in set(here[ready].tolist()):
            points[node] = points[there[ready & (here == node)]].mean(axis=0)
    return np.where(np.isnan(points), np.nanmean(points, axis=0), points)


def _fit(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    low, high = points.min(axis=0), points.max(axis=0)
    scale = box / np.maximum(high - low, 1e-9)
    scale = np.minimum(scale, scale.min() * _MAX_STRETCH)
    return (points - (low + high) / 2) * scale + box / 2


def _spread(points: np.ndarray, links: np.ndarray, box: np.ndarray, distance: float) -> np.ndarray:
    """Push apart the nodes that are closer than `distance`, and push nodes off the links that pass them."""
    # Nodes at the same point have no direction to move apart in, so each is first moved a little.
    points = points + np.random.default_rng(0).normal(0, distance * 1e-5, points.shape)
    few = len(points) <= _FULL_EFFORT_LIMIT
    for step in range(100 if few else 15):
        push = _push(points[:, None] - points[None], distance).sum(axis=1)
        if few and step < 80:  # the last steps only keep nodes apart
            push += _off_links(points, links, distance * 0.3)
        points = np.clip(points + 0.3 * push, 0, box)
    return points


def _push(apart: np.ndarray, distance: float) -> np.ndarray:
    lengths = np.maximum(np.hypot(apart[..., 0], apart[..., 1]), 1e-12)
    return apart * (np.maximum(distance - lengths, 0) / lengths)[..., None]


def _off_links(points: np.ndarray, links: np.ndarray, distance: float) -> np.ndarray:
    """Push nodes away from other links, because a link that touches a node seems to end there."""
    starts, spans = points[links[:, 0]], points[links[:, 1]] - points[links[:, 0]]
    offsets = points[:, None] - starts[None]
    shares = (offsets * spans).sum(axis=2) / np.maximum((spans * spans).sum(axis=1), 1e-12)
    beside = (shares > 0.02) & (shares < 0.98)
    push = _push(offsets - shares[..., None] * spans, distance) * beside[..., None]
    return push.sum(axis=1) / np.maximum(push.any(axis=2).sum(axis=1), 1)[:, None]
