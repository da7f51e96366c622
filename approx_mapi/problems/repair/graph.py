"""An undirected graph as lookup tables."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from approx_mapi.contract.devices import Tables
from approx_mapi.errors import MapiError

MAX_NODES = 2048
MAX_DEGREE = 64
RINGS = 4

Node = int | str


def grid_edges(height: int, width: int) -> list[tuple[Node, Node]]:
    if not 2 <= height * width <= MAX_NODES:
        raise MapiError(f"problem.height x problem.width must give 2 to {MAX_NODES} nodes, got {height * width}")
    across: list[tuple[Node, Node]] = [(node, node + 1) for node in range(height * width) if (node + 1) % width]
    return across + [(node, node + width) for node in range((height - 1) * width)]


def _natural_order(node: Node) -> tuple[list[tuple[int, str]], str]:
    """Return a sort key that puts 2 before 10, and pump2 before pump10."""
    parts = re.split(r"([0-9]+)", str(node))
    digits = [(len(part.lstrip("0")), part.lstrip("0")) for part in parts]
    return [digits[place] if place % 2 else (0, part) for place, part in enumerate(parts)], str(node)


def _tolls(edges: Sequence[tuple[Any, ...]], number: dict[str, int]) -> np.ndarray:
    """Return the symmetric matrix [nodes, nodes] of edge costs, which is zero where no cost is given."""
    if len({len(edge) for edge in edges}) > 1:
        raise MapiError("problem.edges: give every edge a cost, or none")
    tolls, known = np.zeros((len(number),) * 2, dtype=np.float32), dict[frozenset[int], float]()
    for one, other, cost in (edge for edge in edges if len(edge) == 3):
        ends = number[str(one)], number[str(other)]
        if (earlier := known.setdefault(frozenset(ends), cost)) != cost:
            raise MapiError(f"problem.edges: {one!r} to {other!r} has two costs, {earlier:g} and {cost:g}; keep one")
        tolls[ends] = tolls[ends[::-1]] = cost
    return tolls


class Graph(Tables):
    """A graph whose nodes are numbered from 0 in the natural sort order of their names, whatever the edge order.

    An edge is two nodes, and may have a third entry: the cost of crossing it.
    """

    def __init__(self, edges: Sequence[tuple[Any, ...]]) -> None:
        names = sorted({str(node) for edge in edges for node in edge[:2]}, key=_natural_order)
        if not 2 <= len(names) <= MAX_NODES:
            raise MapiError(f"problem.edges: a graph needs 2 to {MAX_NODES} nodes, got {len(names)}")
        self.nodes, number = len(names), {name: index for index, name in enumerate(names)}
        adjacent = np.zeros((self.nodes, self.nodes), dtype=bool)
        for one, other, *_ in edges:
            if str(one) == str(other):
                raise MapiError(f"problem.edges: node {one!r} is joined to itself")
            adjacent[number[str(one)], number[str(other)]] = True
        adjacent |= adjacent.T
        degree = adjacent.sum(1)
        if degree.max() > MAX_DEGREE:
            raise MapiError(f"problem.edges: node {names[degree.argmax()]!r} has over {MAX_DEGREE} neighbours")
        distance = shortest_path(adjacent, unweighted=True)
        if np.isinf(distance).any():
            raise MapiError(f"problem.edges: no path leads from node {names[0]!r} to {names[distance[0].argmax()]!r}")
        destinations = np.repeat(np.arange(self.nodes)[:, None], degree.max() + 1, 1)
        for node, row in enumerate(adjacent):
            destinations[node, 1 : degree[node] + 1] = row.nonzero()[0]

        self.distance = torch.from_numpy(distance).float()
        """[nodes, nodes]"""
        self.destinations = torch.from_numpy(destinations)
        """[nodes, controls]: control 0 stays, and control k leads to the k-th neighbour."""
        self.tolls = torch.from_numpy(np.take_along_axis(_tolls(edges, number), destinations, 1))
        """[nodes, controls]: what each control costs."""
        self.exists = torch.arange(degree.max() + 1) <= torch.from_numpy(degree)[:, None]
        """[nodes, controls]: the mask of valid controls."""
        self.first_control = torch.stack([self.distance[row].argmin(0) for row in self.destinations])
        """[nodes, goals]: the first control that minimises the distance to the goal."""
        self.rings = torch.cat([self.distance == radius for radius in range(1, RINGS + 1)], 1).float()
        """[nodes, RINGS * nodes]: a matrix that sums a quantity over the nodes at each distance from 1 to RINGS."""

    def layout(self) -> Tensor:
        """Return positions [nodes, 2] that approximate the graph's distances, by classical multidimensional scaling."""
        centre = torch.eye(self.nodes, dtype=torch.float32) - 1 / self.nodes
        eigenvalues, eigenvectors = torch.linalg.eigh(-0.5 * centre @ self.distance.square() @ centre)
        return (eigenvectors[:, -2:] * eigenvalues[-2:].clamp(min=0).sqrt()).flip(1)
