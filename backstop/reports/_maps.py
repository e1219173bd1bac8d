"""The network, drawn with and without a plan's routes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from backstop.reports.plotting import BLUE, GREY, INK, ORANGE, PALE, label
from placement.model.plan import Plan, Route
from topologies.layout import layout
from topologies.network import Network

_WIDTH, _HEIGHT = 1000, 540
_NAMED = 70  # nodes; beyond this only the ones that matter get their names
_LINES: dict[str, dict[str, Any]] = {
    "link": {"color": PALE, "linewidth": 1},
    "backup route": {"color": ORANGE, "linewidth": 2, "linestyle": (0, (3, 2))},
    "primary route": {"color": BLUE, "linewidth": 3},
}
_NODES: dict[str, dict[str, Any]] = {
    "switch": {"marker": "o", "markerfacecolor": "white", "markeredgecolor": GREY},
    "with a server": {"marker": "s", "markerfacecolor": "white", "markeredgecolor": GREY},
    "running instances": {"marker": "s", "markerfacecolor": INK, "markeredgecolor": INK},
}


class Maps:
    """Draws one network several times, with its nodes always in the same places."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.at = layout(network, _WIDTH, _HEIGHT)

    def overview(self, plan: Plan | None) -> Figure:
        figure = Figure(figsize=(10, 5.9))
        axes = figure.subplots()
        chains = plan.chains.values() if plan else ()
        used = Counter(instance.node for instance in plan.instances.values()) if plan else Counter[str]()
        self._draw(axes, [chain.routes for chain in chains], used)
        many = len(self.at) > _NAMED
        for node in list(used)[:_NAMED] if many else self.at:
            count = f" ×{used[node]}" if node in used else ""
            self._write(axes, node, label(node, 18) + count, -7, size=9 if len(self.at) < 30 else 7)
        shown = [*_LINES, *_NODES] if plan else ["link", "switch", "with a server"]
        handles = [Line2D([], [], **_LINES.get(name) or {"linestyle": "", **_NODES[name]}) for name in shown]
        figure.legend(handles, shown, loc="outside lower center", ncols=len(shown), fontsize=9)
        return figure

    def chains(self, plan: Plan, names: list[str]) -> Figure:
        """A small map for each chain."""
        columns = min(2, len(names))
        rows = math.ceil(len(names) / columns)
        figure = Figure(figsize=(10, rows * (3.1 if columns == 2 else 5.6)))
        for number, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, columns, number)
            chain = plan.chains[name]
            here: dict[str, list[str]] = {}
            for place, stage in enumerate(chain.stages, 1):
                nodes = list(dict.fromkeys(plan.instances[copy].node for copy in stage))
                for node in nodes:
                    here.setdefault(node, []).append(str(place) if node == nodes[0] else f"({place})")
            self._draw(axes, [chain.routes], here)
            path = chain.routes[0].path
            for node in dict.fromkeys((*path, *here) if len(self.at) < 30 else (path[0], path[-1], *here)):
                self._write(axes, node, label(node, 18), -6, size=7)
            for node, places in here.items():
                self._write(axes, node, " ".join(places), 6, size=8, weight="bold")
            functions = (
                f"{at} {plan.instances[stage[0]].function}" for at, stage in enumerate(chain.stages, 1)
            )
            ends = f"{label(path[0], 18)} to {label(path[-1], 18)}"
            axes.set_title(f"{label(name)}: {ends}\n{label(' → '.join(functions), 60)}", size=9)
        return figure

    def _draw(self, axes: Axes, chains: list[tuple[Route, ...]], used: Iterable[str]) -> None:
        primary = _links(route for routes in chains for route in routes[:1])
        backup = _links(route for routes in chains for route in routes[1:]) - primary
        links = self.network.links
        for style, names in zip(_LINES.values(), (links, sorted(backup), sorted(primary)), strict=True):
            axes.add_collection(LineCollection([self._line(name) for name in names], zorder=1, **style))
        size = 8 if len(self.at) < 30 else 6 if len(self.at) <= _NAMED else 3
        servers = self.network.servers
        others = [node for node in self.at if node not in servers]
        for style, nodes in zip(_NODES.values(), (others, servers, list(used)), strict=True):
            xs, ys = ([self.at[node][axis] for node in nodes] for axis in (0, 1))
            axes.plot(xs, ys, linestyle="", markersize=size, **style)
        axes.set(xlim=(-70, _WIDTH + 70), ylim=(-40, _HEIGHT + 50), aspect="equal")
        axes.set_axis_off()

    def _line(self, name: str) -> list[tuple[float, float]]:
        """Further links between two nodes bend out to the side."""
        link = self.network.links[name]
        (ax, ay), (bx, by) = sorted((self.at[link.a], self.at[link.b]))
        bend = 0.08 * (link.number // 2) * (-1) ** link.number
        return [(ax, ay), ((ax + bx) / 2 - bend * (by - ay), (ay + by) / 2 + bend * (bx - ax)), (bx, by)]

    def _write(self, axes: Axes, node: str, text: str, above: float, **font: Any) -> None:
        axes.annotate(
            text,
            self.at[node],
            xytext=(0, above),
            textcoords="offset points",
            ha="center",
            va="bottom" if above > 0 else "top",
            bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6},
            in_layout=False,
            **font,
        )


def _links(routes: Iterable[Route]) -> set[str]:
    return {link for route in routes for leg in route.legs for link in leg.links}
