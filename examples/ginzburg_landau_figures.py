"""The two Ginzburg-Landau figures of Manohar, Kutz and Brunton: the places, and the controller's gains.

python examples/ginzburg_landau_figures.py [FOLDER]

It takes a few minutes.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lrbal

VARIANTS = {"pivots": {}, "non-collocated pivots": {"separate": True}, "optimum": {"refine": True}}
FREQUENCIES = (0.1, 10, 1000)
AMPLIFIED = np.sqrt(2 * (0.41 - 0.2**2) / 0.01)  # μ(x) > 0 within this distance of the origin


def main(folder=".", most_pairs=5, n=100):
    Path(folder).mkdir(parents=True, exist_ok=True)
    system, found = lrbal.models.chen_rowley(n), {}
    for name, options in VARIANTS.items():
        print(f"placing: {name}", file=sys.stderr)
        found[name] = [lrbal.place(system, k, k, closed_loop=True, **options) for k in range(1, most_pairs + 1)]
    draw_places(found).savefig(Path(folder, "ginzburg_landau_places.png"))
    draw_gains({name: found[name][-1] for name in ("optimum", "pivots")}).savefig(
        Path(folder, "ginzburg_landau_gains.png")
    )
    h2 = {name: [placement.h2_full_order for placement in row] for name, row in found.items()}
    for name, row in h2.items():
        print(f"{name:22}", *(f"{value:.3f}" for value in row))
    return h2


def draw_places(found):
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for axes, (name, row) in zip(figure.subplots(1, 3, sharex=True, sharey=True), found.items()):
        axes.axvspan(-AMPLIFIED, AMPLIFIED, color="0.92", label="amplified region")
        for pairs, placement in enumerate(row, 1):
            first = pairs == 1
            axes.plot(placement.sensor_coords, [pairs] * pairs, "rx", label="sensors" * first)
            axes.plot(
                placement.actuator_coords, [pairs] * pairs, "bo", fillstyle="none", ms=9, label="actuators" * first
            )
            axes.text(9.2, pairs, f"{placement.h2_full_order:.2f}", va="center")
        axes.set(
            title=f"{name}, with $H_2$", xlabel="x", ylabel="pairs", xlim=(-10, 12.5), yticks=range(1, len(row) + 1)
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def draw_gains(found):
    figure = Figure(figsize=(10, 6), layout="constrained")
    for row, (name, placement) in zip(figure.subplots(2, 3), found.items()):
        downstream = np.ix_(np.argsort(placement.actuator_coords[:, 0]), np.argsort(placement.sensor_coords[:, 0]))
        for axes, omega in zip(row, FREQUENCIES):
            decibels = 20 * np.log10(abs(placement.controller.response(omega)[downstream]))
            count = len(decibels)
            image = axes.imshow(decibels, vmin=-60, vmax=30, extent=(0.5, count + 0.5, count + 0.5, 0.5))
            ticks = range(1, count + 1)
            axes.set(title=f"{name}, ω = {omega}", xlabel="sensor", ylabel="actuator", xticks=ticks, yticks=ticks)
    figure.colorbar(image, ax=figure.axes, label="gain (dB), numbered from upstream")
    return figure


if __name__ == "__main__":
    main(*sys.argv[1:2])
