"""What summary.png shows."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, on_root, whole

import lrbal
from lrbal._facade import record_of
from lrbal._results import picture
from lrbal._selection.places import Loop

pytestmark = [pytest.mark.ranks, pytest.mark.plain]


def drawn(placed):
    """The panels, and all axes of the figure; on the other ranks, none."""
    panels = picture.gather(placed.plant, placed)
    return panels, picture.compose(placed.plant, placed, panels).get_axes() if WORLD.rank == 0 else []


def samples_in_a_box(extents):
    lines = [np.linspace(0, extent, count) for extent, count in zip(extents, (6, 5, 2))]
    coords = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
    return lrbal.Samples(np.random.default_rng(0).standard_normal((20, 60)), coords=coords)


@pytest.mark.parametrize(
    ("extents", "titles", "aspects"),
    [
        ((1, 0.6, 0.02), ["largest along z"], [0.6]),
        ((1, 0.6, 0.5), ["largest along z", "largest along y", "largest along x"], [0.6, 0.5, 0.5 / 0.6]),
    ],
)
def test_views_are_to_scale_and_share_the_label_of_hidden_places(extents, titles, aspects):
    _, all_axes = drawn(record_of(lrbal.evaluate(samples_in_a_box(extents), [0, 1, 59])))
    if all_axes:
        views = [axes for axes in all_axes if axes.get_title().startswith("largest")][: len(titles)]
        assert [axes.get_title() for axes in views] == titles
        assert [axes.get_box_aspect() for axes in views] == pytest.approx(aspects)
        assert [text.get_text() for text in views[0].texts] == ["1, 2", "3"]
        assert not any(axes.get_legend() for axes in all_axes)


def test_the_view_holds_a_clamped_node(folder):
    """It is in the deck, but has no row in the matrices."""
    count = 30
    K = sp.diags_array([np.r_[np.full(count - 1, 2.0), 1], -np.ones(count - 1)], offsets=[0, -1]).tocoo()
    files = {
        "job_STIF1.mtx": "".join(f"{i + 2},1, {j + 2},1, {value}\n" for i, j, value in zip(*K.coords, K.data)),
        "job_MASS1.mtx": "".join(f"{i + 2},1, {i + 2},1, 1.0\n" for i in range(count)),
        "job.inp": "*Node\n" + "".join(f"{i + 1}, {i}., 0., 0.\n" for i in range(count + 1)),
    }
    on_root(lambda: [(folder / name).write_text(content) for name, content in files.items()])
    panels, _ = drawn(record_of(lrbal.place(lrbal.load(folder, damping_ratio=0.02), 2)))
    assert panels[0].shown.view.ravel().tolist() == [0, count]


@pytest.mark.parametrize(("counts", "sides"), [((2, 0), {False}), ((0, 2), {True}), ((2, 2), {False, True})])
def test_only_sides_with_places_are_shown(counts, sides):
    unstable = lrbal.models.ginzburg_landau(100, mu0=0.41)
    panels, _ = drawn(record_of(lrbal.place(unstable, *counts)))
    assert {panel.adjoint for panel in panels} == sides


def test_the_uncertainty_has_the_view_of_the_modes():
    placement = lrbal.place(lrbal.models.ginzburg_landau(100, mu0=0.2), 3, noise=0.1)
    (modes, uncertainty), all_axes = drawn(record_of(placement))
    assert np.array_equal(modes.shown.view, uncertainty.shown.view)
    if all_axes:
        assert all_axes[0].get_title() == f"Explained: {1 - placement.sensor_error[-1] ** 2:.1%}"


def test_too_few_places_to_stabilise_are_marked():
    placed = record_of(lrbal.place(lrbal.models.random(6), 3, 3))
    _, all_axes = drawn(replace(placed, loop=Loop(np.array([np.inf, 3, 2]), None, None)))
    if all_axes:
        assert [(text.get_position()[0], text.get_text()) for text in all_axes[0].texts] == [(1, "unstable")]


def test_a_structures_uncertainty_is_that_of_what_is_measured():
    """Velocities are in other units, and readings of displacement say nothing of them."""
    K = 1e4 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(8, 8))
    chain = lrbal.System.second_order(sp.eye_array(8), K, damping_ratio=0.01, coords=np.arange(8.0))
    placement = lrbal.place(chain, 2, noise=0)
    panels, _ = drawn(record_of(placement))
    displacements, velocities = np.split(whole(placement.uncertainty), 2)
    assert velocities.min() > 10 * displacements.max()
    if WORLD.rank == 0:
        assert np.nanmax(panels[-1].shown.sizes) == pytest.approx(displacements.max())


def test_single_modes_of_a_structure_lie_below_their_sum():
    K = 1e4 * (2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1))
    rod = lrbal.System.second_order(np.eye(40), K, damping_ratio=0.02, coords=np.arange(40.0))
    panels, _ = drawn(record_of(lrbal.place(rod, 2, 2)))
    for shown in (panel.shown for panel in panels if WORLD.rank == 0):
        assert np.all(shown.curves <= (1 + 1e-12) * shown.sizes[:, None])
