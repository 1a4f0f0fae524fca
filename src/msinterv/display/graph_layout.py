"""A layered layout of a graph, from left to right. A return runs the other way.

States stand in columns. An arrow that passes a column gets a slot of its own there, and changes
height only between columns, so it cannot run through a box. Lengths are in points.
"""

import itertools
from collections.abc import Mapping
from typing import TypeAlias

import attrs
import numpy as np

from msinterv._util.arrays import Floats
from msinterv.contracts.model import MultistateModel, Transition

# A state, or the slot of a transition in a column that it passes.
_Node: TypeAlias = str | tuple[Transition, int]
_Link: TypeAlias = tuple[_Node, _Node]

_PORT = 11.0
_SLOT = 6.0
_CLEARANCE = 20.0
_SWEEPS = 30


@attrs.frozen(eq=False)
class Placement:
    """Each state's box as left, bottom, width and height, and each arrow as `(points, 2)`."""

    boxes: Mapping[str, tuple[float, float, float, float]]
    arrows: Mapping[Transition, Floats]


def lay_out(
    model: MultistateModel, sizes: Mapping[str, tuple[float, float]], gap: float
) -> Placement:
    """Place boxes of at least these widths and heights, in columns `gap` apart."""
    column = _columns(model)
    routes: dict[Transition, list[_Node]] = {}
    for move in model.transitions:
        left_end, right_end = sorted(move, key=column.__getitem__)
        passed = range(column[left_end] + 1, column[right_end])
        column |= {(move, at): at for at in passed}
        routes[move] = [left_end, *((move, at) for at in passed), right_end]
    links = [link for route in routes.values() for link in itertools.pairwise(route)]
    columns = _ordered(column, links)
    # Arrows that run side by side need room for their counts.
    step = _PORT * (1.5 if len(set(links)) < len(links) else 1.0)
    height: dict[_Node, float] = dict.fromkeys(column, _SLOT)
    for state, (_, least) in sizes.items():
        ports = max(sum(link[side] == state for link in links) for side in (0, 1))
        height[state] = max(least, step * (ports + 1))
    y = _heights(columns, links, height)
    widths = [max(sizes[node][0] for node in each if isinstance(node, str)) for each in columns]
    left = np.cumsum([0.0, *(width + gap for width in widths)])

    # A move and its return share a link, and have a port each at both its ends.
    uses = [(move, link) for move, route in routes.items() for link in itertools.pairwise(route)]

    def port(move: Transition, link: _Link, side: int) -> float:
        """Where the link meets one of its nodes: in the order of the other ends, to not cross."""
        mates = [use for use in uses if use[1][side] == link[side]]
        mates.sort(key=lambda use: y[use[1][1 - side]])
        return y[link[side]] + step * (mates.index((move, link)) - (len(mates) - 1) / 2)

    def curve(move: Transition, link: _Link) -> Floats:
        end, is_return = left[column[link[1]]], column[move[0]] > column[move[1]]
        ends = (end - gap, port(move, link, 0)), (end, port(move, link, 1))
        return _bend(*ends[:: -1 if is_return else 1])

    def arrow(move: Transition) -> Floats:
        parts = [curve(move, link) for link in itertools.pairwise(routes[move])]
        return np.concatenate(parts[::-1] if routes[move][0] != move[0] else parts)

    return Placement(
        boxes={
            state: (left[column[state]], y[state] - height[state] / 2, widths[column[state]], tall)
            for state, tall in ((state, height[state]) for state in sizes)
        },
        arrows={move: arrow(move) for move in routes},
    )


def _columns(model: MultistateModel) -> dict[_Node, int]:
    """Each state's longest distance from the start."""
    column: dict[_Node, int] = dict.fromkeys(model.states, 0)
    for state in model.states:
        for move in (each for each in model.transitions if state in each):
            later = max(move, key=model.states.index)
            column[later] = max(column[later], column[state] + (later != state))
    return column


def _crossings(columns: list[list[_Node]], links: list[_Link]) -> int:
    place = {node: (at, row) for at, each in enumerate(columns) for row, node in enumerate(each)}
    at, start, end = np.array([(*place[a], place[b][1]) for a, b in links]).T
    return int(((at == at[:, None]) & (start < start[:, None]) & (end > end[:, None])).sum())


def _ordered(column: Mapping[_Node, int], links: list[_Link]) -> list[list[_Node]]:
    """Each column's nodes from the top down: the sweep by barycentres that crosses least."""
    last = max(column.values())
    columns = [[node for node in column if column[node] == at] for at in range(last + 1)]
    tried = [list(columns)]
    for sweep in range(8):
        side = sweep % 2
        for at in range(last - 1, -1, -1) if side else range(1, last + 1):
            beside = columns[at + 1 if side else at - 1]
            pull = {}
            for row, node in enumerate(columns[at]):
                rows = [beside.index(link[side]) for link in links if link[1 - side] == node]
                pull[node] = sum(rows) / len(rows) if rows else row
            columns[at] = sorted(columns[at], key=pull.__getitem__)
        tried.append(list(columns))
    return min(tried, key=lambda each: _crossings(each, links))


def _heights(
    columns: list[list[_Node]], links: list[_Link], height: Mapping[_Node, float]
) -> dict[_Node, float]:
    """Each node's centre: as near its neighbours' as the order and the clearance allow."""
    from scipy.optimize import isotonic_regression

    depth = dict.fromkeys(height, 0.0)
    beside = {node: [a if b == node else b for a, b in links if node in (a, b)] for node in height}
    for nodes in columns * _SWEEPS:
        room = np.array([height[node] + _CLEARANCE for node in nodes])
        packed = np.cumsum(room) - room / 2
        wanted = np.array([sum(depth[x] for x in beside[n]) / len(beside[n]) for n in nodes])
        depth |= dict(zip(nodes, isotonic_regression(wanted - packed).x + packed, strict=True))
    return {node: -each for node, each in depth.items()}


def _bend(start: tuple[float, float], end: tuple[float, float]) -> Floats:
    """`(points, 2)`: an S-curve that leaves and arrives level, with room for an arrowhead."""
    share = np.linspace(0.0, 1.0, 41)
    rise = (share / 0.9).clip(max=1.0)
    rise = rise**2 * (3 - 2 * rise)
    return np.array(start) + np.column_stack([share, rise]) * np.subtract(end, start)
