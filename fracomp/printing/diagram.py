"""A model as boxes and arrows, labelled in the symbols of the equations."""

import functools
import re
import textwrap
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import ONE, ZERO, Expr, add, replaced
from fracomp.kernels import AgeHazard, Branch, Kernel, fields
from fracomp.plotting.diagram import Arrow, Box, draw_diagram
from fracomp.plotting.style import colour
from fracomp.printing.formulas import NOW, Formulas, Point, call
from fracomp.printing.notation import Formula, Level, Note
from fracomp.printing.symbols import GREEK, Symbol
from fracomp.printing.text import Text, sentence
from fracomp.support.errors import ModelError, located
from fracomp.support.text import visible

# Beyond this many, dashed lines hide more than they show. The labels still name who infects.
_MOST_INFLUENCES = 4
_WRAPPER = textwrap.TextWrapper(32, max_lines=4, placeholder=" …")
_LONG_CALL = re.compile(r"(^\w{5,}(?=\(.{4})|,(?= \w+ ?=)) ?", re.MULTILINE)
"""A kernel's label may be broken after its name, and before each further named argument."""
_IDLE = "#8A8A8A"


def draw(
    instance: Instance,
    graph: nx.DiGraph,
    ax: Axes | None = None,
    *,
    idle: Container[int] = (),
    narrow: bool = False,
) -> Axes:
    """Draw the derived flows of ``instance``, styled by the drawing attributes of ``graph``.

    The ``idle`` flows are marked as moving nobody. A ``narrow`` diagram has shorter lines in its
    labels, so that a page need not shrink it as much.
    """
    system, names = instance.system, instance.system.compartments
    boxes = []
    placed: dict[tuple[float, float] | None, str] = {}
    for index, node in enumerate(system.declaration.nodes):
        data = graph.nodes[node.name]
        with located(node.place):
            position = _position(data.get("pos"))
            if position is not None and placed.setdefault(position, node.name) != node.name:
                raise ModelError(f"It has the same pos as {placed[position]!r}.", "Move one.")
            label = _label(data, visible(node.name))
            boxes.append(Box(label, _colour(data, colour(index)), position))
    dashed = sum(len(flow.infectious) for flow in system.flows) <= _MOST_INFLUENCES
    arrows = []
    # A clock that races several branches has a flow for each of them, and one arrow.
    labelled = zip(system.flows, captions(instance, narrow), strict=True)
    used = {(f.source, f.target, f.key) for i, f in enumerate(system.flows) if i not in idle}
    for flow, caption in {(f.source, f.target, f.key): (f, text) for f, text in labelled}.values():
        data = {}
        if flow.source is not None and flow.target is not None:
            data = graph[names[flow.source]][names[flow.target]]
            data = data[flow.key] if graph.is_multigraph() else data
        with located(flow.place):
            style = _label(data, caption), _colour(data, None)
        if (flow.source, flow.target, flow.key) not in used:
            style = f"{style[0]}\n(no flow)", _IDLE
        arrows.append(Arrow(flow.source, flow.target, *style, flow.infectious if dashed else ()))
    for index, moves in enumerate(system.moves):
        if moves:
            arrows.append(Arrow(index, index, "between groups", None, ()))
    return draw_diagram(boxes, arrows, ax)


def _label(data: dict[str, Any], default: str) -> str:
    if data.get("label") is None:
        return default
    return "\n".join(map(visible, str(data["label"]).split("\n")))


def _colour(data: dict[str, Any], default: Any) -> Any:
    given = data.get("color")
    if given is not None and not is_color_like(given):
        raise ModelError(f"color={given!r} is no colour.", "Give one such as 'red' or '#0072B2'.")
    return default if given is None else given


def _position(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        point = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (2,) or not np.isfinite(point).all():
        raise ModelError(f"pos={given!r} is no position.", "Give two numbers, as in pos=(1, 0).")
    return float(point[0]), float(point[1])


class _Caption(Text):
    """A figure, unlike a terminal, can always show Greek letters."""

    dot, digits = " × ", 4

    def symbol(self, symbol: Symbol, indices: Sequence[str] = ()) -> Formula:
        if symbol.stem in GREEK and not symbol.literal:
            letter = GREEK[symbol.stem]
            spelling = symbol.spelling and symbol.spelling.replace(symbol.stem, letter, 1)
            symbol = symbol._replace(stem=letter, spelling=spelling)
        return Formula(re.sub(r"_\{([\w,]+)\}$", r"_\1", super().symbol(symbol, indices).text))

    def quoted(self, text: str) -> Formula:
        return Formula(f"[{visible(text)}]")

    def summation(self, index: str, body: Formula) -> Formula:
        whole = super().summation(index, body)
        return whole._replace(text=whole.text.replace("sum", "Σ", 1))


class _Captions(Formulas):
    """A figure has no notes to say what a letter stands for."""

    @functools.cached_property
    def _flows(self) -> dict[Expr, Expr]:
        """For the amount between two compartments that holds an outflow, its ``flow(A, B)``."""
        system, between = self.system, defaultdict(list)
        names: dict[int | None, str] = dict(enumerate(map(visible, system.compartments)))
        for flow in system.flows if system.declaration.reads_flows else ():
            between[f"flow({names.get(flow.source)}, {names.get(flow.target)})"].append(flow)
        return {
            add(flow.amount for flow in flows): Expr("flow", value=name)
            for name, flows in between.items()
            if any(flow.rate is None for flow in flows)
        }

    def write(self, expr: Expr, point: Point = NOW) -> Formula:
        return super().write(replaced(expr, self._flows.get) if self._flows else expr, point)

    def _leaf(self, node: Expr, point: Point) -> Formula:
        if node.op != "flow":
            return super()._leaf(node, point)
        return (
            self.notation.at(Formula(node.value), point.time) if point.time else Formula(node.value)
        )

    @property
    def age(self) -> Formula:
        return Formula("age")


def captions(instance: Instance, narrow: bool = False) -> list[str]:
    """For each flow: its hazard, its people per unit time, or its kernel and probability."""
    system = instance.system
    formulas = _Captions(instance, _Caption())
    clocks, edges = {stay.flow: stay for stay in system.stays}, system.declaration.edges
    labels = []
    for index, flow in enumerate(system.flows):
        notes: list[Note] = []
        stay = clocks.get(index)
        if stay is not None and stay.kernel is not None:
            share = edges[index].probability if index < len(edges) else None
            if share is not None and share != ONE:
                notes.append(["probability ", formulas.write(share)])
            notes.append(_clock(formulas, stay.kernel))
        elif flow.pulses or (flow.source is None and flow.amount == ZERO):
            notes.append(["pulses"])
        elif flow.rate and flow.counted:
            notes.append(["count ", formulas.write(flow.rate)])
        elif flow.rate and flow.pressure and system.declaration.scales:
            rate = formulas.notation.tight(formulas.write(flow.rate), Level.PRODUCT)
            notes.append([f"{rate} × pressure from all groups"])
        else:
            notes.append([formulas.write(flow.hazard or flow.amount)])
        text = "\n".join(map(sentence, notes))
        if narrow and index in clocks:
            text = _LONG_CALL.sub(r"\1\n", text)
        labels.append("\n".join(map(_WRAPPER.fill, text.split("\n"))))
    return labels


def _clock(formulas: Formulas, kernel: Kernel) -> Note:
    """A clock as it was declared, whatever it races."""
    if isinstance(kernel, Branch):
        kernel = kernel.race.clocks[kernel.winner]
    if isinstance(kernel, AgeHazard):
        return [formulas.write(kernel.formula.expr)]
    return call(formulas, kernel, keywords=_needs_keywords(kernel))


def _needs_keywords(kernel: Kernel) -> bool:
    """Whether its values alone could be misread: there is one, or it was given by its mean."""
    return len(fields(kernel)) == 1 or "mean" in fields(kernel)
