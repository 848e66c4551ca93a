"""One picture of a run: what each place adds, the HSVs, and the places over the modes and the uncertainty."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrbal._balancing.candidates import Readings
from lrbal._balancing.reduced_plant import UNIT, ReducedPlant, Side
from lrbal._base import Array
from lrbal._pair import SIDE_NAMES, SIDES, Pair
from lrbal._parallel import tall
from lrbal._results.map_drawing import draw_map, label_places, views_of
from lrbal._results.maps import Map, gather_map, worth_showing
from lrbal._selection.places import KINDS, Explained, Loop, Placed, Places

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SMOOTH_ENOUGH = 0.1  # with more of what is left known only from a few samples, the uncertainty would be speckled
_WIDE_RANGE = 100  # the largest value over the smallest, from which a logarithmic axis has two labels
_LOW_SHARE = 40  # percent; a curve that stays below it would be lost on an axis up to 100
_NEARLY_ALL = 99.95  # percent, which would be rounded to 100
_ROOM = 1.15  # an axis over the last point on it, which has a label
_GREY = "0.55"
_MARKERS: Pair[dict[str, Any]] = Pair(
    {"marker": "x", "color": "tab:red", "s": 55, "linewidths": 2, "zorder": 3},
    {"marker": "o", "facecolors": "none", "edgecolors": "tab:blue", "s": 65, "linewidths": 2, "zorder": 3},
)


class Panel(NamedTuple):
    """One map, with the places of one kind."""

    title: str
    shown: Map
    places: Array
    numbers: Array  # of the places
    adjoint: bool
    label: str = "all modes together"
    colours: str = "YlGn"


def gather(plant: ReducedPlant, placed: Placed | None) -> list[Panel]:
    """For rank 0. A side without places is left out, if the other has some to show. Collective."""
    sides = [adjoint for adjoint in SIDES if _has_modes(plant.sides[adjoint])]
    with_places = [adjoint for adjoint in sides if placed and len(placed.places[adjoint].indices)]
    return [panel for adjoint in with_places or sides for panel in _panels(plant, placed, adjoint)]


def _has_modes(side: Side) -> bool:
    return bool(side.modes.shape[1] and side.readings["states"].layout.size)


def _panels(plant: ReducedPlant, placed: Placed | None, adjoint: bool) -> list[Panel]:
    """The modes; and for sensors what they leave uncertain, in the same view."""
    places = placed.places[adjoint] if placed else Places.none()
    kinds = plant.sides[adjoint].readings
    found = kinds[placed.candidates if placed else "states"]
    states = kinds["states"]
    if states.layout.size != plant.states.size:  # a closed loop has its own candidates there
        states = kinds.get(UNIT, states)
    states = _in_one_unit(states, places.indices if found.factor is states.factor else [])
    # Inputs and outputs with positions are shown over the field that they act on or read.
    if (places.coords is not None and states.catalogue.coords is not None) or found.factor is states.factor:
        found = states
    name = "POD" if plant.model is None else "controller's" if plant.is_controllers else SIDE_NAMES[adjoint]
    title = f"{KINDS[adjoint].capitalize()} over the {name} modes" if len(places.indices) else f"The {name} modes"
    sizes = np.sqrt(tall.row_squares(found.modes))
    uncertainty = None if adjoint else _uncertainty(placed)
    visible = worth_showing(found.catalogue, sizes, uncertainty if found is states else None)
    panels = [Panel(title, *_map_with_places(plant, found, sizes, found.modes, visible, places), adjoint)]
    if uncertainty is None:
        return panels
    if found is not states:  # the outputs have no place among the states
        visible = worth_showing(states.catalogue, uncertainty, None)
        places = Places.none()
    no_parts = np.empty((len(uncertainty), 0))
    left = _map_with_places(plant, states, uncertainty, no_parts, visible, places)
    return [*panels, Panel("What the sensors leave uncertain", *left, False, "standard deviation", "Purples")]


def _in_one_unit(states: Readings, chosen: ArrayLike) -> Readings:
    """Unless one was chosen, hide those in other units: a flow's pressures, a structure's rates and rotations."""
    never, on_request = states.catalogue.never, states.catalogue.on_request
    if on_request is None or states.layout.fetch(on_request, chosen).any():
        return states
    hidden = on_request if never is None else never | on_request
    return replace(states, catalogue=replace(states.catalogue, never=hidden))


def _uncertainty(placed: Placed | None) -> Array | None:
    explained = placed.explained if placed else None
    if explained and explained.estimator.rest_share < _SMOOTH_ENOUGH * explained.estimator.errors[-1] ** 2:
        return explained.uncertainty
    return placed.uncertainty if placed else None


def _map_with_places(
    plant: ReducedPlant, found: Readings, sizes: Array, parts: Array, visible: Array, places: Places
) -> tuple[Map, Array, Array]:
    """With their positions and their numbers. The members of a probe at one point are marked once."""
    at = np.empty((0, 3)) if places.coords is None else places.coords
    on_mesh = plant.origin.on_mesh if found.layout.size == plant.states.size else None
    shown = gather_map(found.catalogue, sizes, parts, visible, at, on_mesh, plant.origin.outline)
    at = at[:, shown.axes] if shown.axes else places.indices[:, None]
    marks = np.unique(np.column_stack([places.numbers, at]), axis=0)
    return shown, marks[:, 1:], marks[:, 0].astype(int)


def draw(path: Path, plant: ReducedPlant, placed: Placed | None, panels: list[Panel]) -> None:
    compose(plant, placed, panels).savefig(path, dpi=110, format="png", bbox_inches="tight")


def compose(plant: ReducedPlant, placed: Placed | None, panels: list[Panel]) -> "Figure":
    from matplotlib.figure import Figure

    in_space = any(len(views_of(panel.shown)) > 1 for panel in panels)
    figure = Figure(figsize=(14 if in_space else 11, max(3.25 * len(panels), 5)), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1, 3 if in_space else 2))[0]
    curves = _curves(plant, placed)[: max(len(panels), 2)]
    for curve, axes in zip(curves, np.atleast_1d(left.subplots(len(curves)))):
        curve(axes)
        axes.locator_params("x", integer=True, min_n_ticks=1)
    marked = []
    for panel, part in zip(panels, np.atleast_1d(right.subfigures(len(panels)))):
        part.suptitle(panel.title)
        views = draw_map(part, panel.shown, panel.places, _MARKERS[panel.adjoint], panel.label, panel.colours)
        marked += [(view, panel.numbers) for view in views]
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for view, numbers in marked:
        label_places(view, numbers)
    return figure


def _curves(plant: ReducedPlant, placed: Placed | None) -> list[Callable[["Axes"], None]]:
    """The most useful first."""
    curves: list[Callable[[Axes], None]] = []
    if placed and placed.loop:
        curves.append(partial(_h2, placed.loop, placed.places))
    elif placed and placed.explained:
        curves.append(partial(_explained, placed.explained))
    curves.append(partial(_hsv, plant))
    if plant.history:
        curves.append(partial(_history, plant))
    return curves


def _h2(loop: Loop, places: Pair[Places], axes: "Axes") -> None:
    counts = np.arange(1, len(loop.h2_curve) + 1)
    is_stable = np.isfinite(loop.h2_curve)
    axes.plot(counts, np.where(is_stable, loop.h2_curve, np.nan), "o-", ms=4, color="black")
    for count in counts[~is_stable]:
        halfway_up = axes.get_xaxis_transform()
        axes.text(count, 0.5, "unstable", transform=halfway_up, rotation=90, ha="center", va="center", color=_GREY)
    if not len(places.adjoint.indices):
        title, counted = "Kalman filter's error", "sensors"
    elif not len(places.direct.indices):
        title, counted = "Full-information control", "actuators"
    else:
        title, counted = "Closed loop", "sensors and actuators, each"
    axes.set(title=title, xlabel=counted, ylabel="H2 norm", xlim=(0.5, len(counts) + 0.5))
    _scale_for(loop.h2_curve[is_stable], axes)


def _explained(explained: Explained, axes: "Axes") -> None:
    shares = 100 * np.r_[0, 1 - explained.estimator.errors**2]
    count = len(shares) - 1
    one_more = shares[-1] + 100 * explained.one_more
    axes.plot(shares, "o-", ms=4, color="black", clip_on=False)
    axes.plot([count, count + 1], [shares[-1], one_more], "o--", ms=4, color=_GREY, mfc="white", zorder=1)
    below_the_point = {"textcoords": "offset points", "ha": "center", "va": "top"}
    axes.annotate("one\nmore", (count + 1, one_more), (0, -7), color=_GREY, **below_the_point)  # type: ignore[arg-type]
    about = "" if explained.with_noise else "about "
    share = "over 99.9%" if shares[-1] >= _NEARLY_ALL else f"{about}{shares[-1]:.1f}%"
    axes.set(title=f"Explained: {share}", xlabel="sensors", ylabel="% of the output's variance")
    axes.set_ylim(0, 103 if one_more > _LOW_SHARE else _ROOM * one_more or 1)
    axes.set_xlim(0, _ROOM * (count + 1))


def _hsv(plant: ReducedPlant, axes: "Axes") -> None:
    kept = plant.rank - len(plant.unstable)
    hsv = plant.hsv[: max(3 * kept, 30)]
    numbers = np.arange(1, len(hsv) + 1)
    axes.plot(numbers[:kept], hsv[:kept], "o", ms=4, color="black")
    axes.plot(numbers[kept:], hsv[kept:], "o", ms=4, color=_GREY)
    # In words alone, since the marker of a legend would look like one more value.
    notes = [(f"{kept} kept", "black")]
    if len(hsv) > kept:
        notes.append(("discarded", _GREY))
    if len(plant.unstable):
        notes.append((f"{len(plant.unstable)} unstable, not shown", "black"))
    for line, (words, colour) in enumerate(notes):
        corner = {"xycoords": "axes fraction", "textcoords": "offset fontsize", "ha": "right", "va": "top"}
        axes.annotate(words, (1, 1), (-0.6, -0.6 - 1.3 * line), color=colour, **corner)  # type: ignore[arg-type]
    title = "Controller's HSVs" if plant.is_controllers else "Hankel singular values"
    axes.set(title=title if plant.model else "Standard deviations", xlabel="mode")
    _scale_for(hsv, axes)


def _scale_for(values: Array, axes: "Axes") -> None:
    """Logarithmic if they span decades."""
    positive = values[values > 0]
    if positive.size and positive.max() > _WIDE_RANGE * positive.min():
        axes.set_yscale("log")
    elif not positive.size:
        axes.set_yticks([])


def _history(plant: ReducedPlant, axes: "Axes") -> None:
    axes.set_title(f"Convergence ({plant.origin.method})")
    axes.semilogy(np.arange(1, len(plant.history) + 1), np.maximum(plant.history, 1e-3), color="black")
    axes.axhline(1, color=_GREY, linestyle="--")
    axes.set(xlabel="step", ylabel="error over its goal")
