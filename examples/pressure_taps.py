"""Four pressure taps on a cylinder, for a Kalman filter that serves three Reynolds numbers and survives a dead tap.

    python examples/pressure_taps.py [FOLDER]
    scripts/with-petsc real mpiexec -n 2 python examples/pressure_taps.py [FOLDER]

It needs scikit-fem, and takes its flow from blowing_and_suction.py. Gusts upstream disturb the flow, and the filter is
to tell the crosswise velocity in the wake. The taps are neither of those, so they are the `Candidates`.
"""

import sys
from pathlib import Path

import numpy as np
from blowing_and_suction import RADIUS, crosswise_at, wake
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import lrbal

REYNOLDS, TAPS, NOISE = (40, 60, 100), 4, 1e-3
GUSTS, SHEDDING = (-2 - 0.5j, -2 + 0.5j), (2, 4, 6)


def operating_point(flow):
    B = 0.1 * np.column_stack([crosswise_at(flow, [point]) for point in GUSTS])
    C = np.array([crosswise_at(flow, [point]) for point in SHEDDING])
    return lrbal.System(flow.A, B, C, E=flow.E, boundary=flow.boundary, coords=flow.basis.doflocs.T)


def degrees(coords):
    """From the rear of the cylinder."""
    return np.degrees(np.arctan2(coords[:, 1], coords[:, 0])).round().astype(int)


def main(folder=".", spokes=28, rings=17):
    flows = [wake(spokes, rings, reynolds) for reynolds in REYNOLDS]
    systems = [operating_point(flow) for flow in flows]
    job = {"candidates": lrbal.Candidates(sensors=flows[0].C), "closed_loop": lrbal.LQG(V=NOISE)}

    for_all = lrbal.place(systems, TAPS, failures=1, refine=True, **job)
    for_one = lrbal.place(systems[1], TAPS, refine=True, **job)
    choices = {
        "for all, with a failure": for_all,
        f"for Re {REYNOLDS[1]} alone": lrbal.evaluate(systems, for_one.sensors, failures=1, **job),
    }
    lrbal.save(for_all, folder)
    if systems[0].rows.start == 0:
        for name, placement in choices.items():
            print(f"Taps {name}: {np.sort(degrees(placement.sensor_coords))} degrees from the rear")
            for reynolds, case in zip(REYNOLDS, placement.cases):
                failed = case.sensor_failure.max()
                print(f"  Re {reynolds:3}: the filter errs by {case.h2:.4g}, and by up to {failed:.4g} with a dead tap")
        draw(choices).savefig(Path(folder, "pressure_taps.png"), dpi=130)
    return choices


def draw(choices):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    wall, bars = figure.subplots(1, 2, width_ratios=(1, 1.6))
    wall.add_patch(Circle((0, 0), RADIUS, color="0.85"))
    wall.annotate("flow", (-0.62, 0), (-0.98, 0), va="center", arrowprops={"arrowstyle": "->"})
    for k, (colour, marker, (name, placement)) in enumerate(zip(("tab:red", "0.3"), "xs", choices.items())):
        wall.plot(*placement.sensor_coords.T, marker, color=colour, mfc="none", ms=10, mew=2)
        intact, failed = np.transpose([(case.h2, case.sensor_failure.max()) for case in placement.cases])
        at = np.arange(len(REYNOLDS)) + 0.4 * k - 0.2
        bars.bar(at, intact, 0.36, color=colour, label=f"taps {name}")
        added = bars.bar(at, failed - intact, 0.36, intact, color=colour, alpha=0.35, label="… and a dead tap")
        bars.bar_label(added, [f"{error:.3f}" for error in failed])
    wall.set(aspect="equal", xlim=(-1, 0.7), ylim=(-0.7, 0.7), title="The taps")
    wall.set_axis_off()
    bars.margins(y=0.1)
    bars.set_xticks(range(len(REYNOLDS)), [f"Re {reynolds}" for reynolds in REYNOLDS])
    bars.set(title="The Kalman filter's error", ylabel="H2 norm")
    figure.legend(loc="outside lower right", ncols=2)
    return figure


if __name__ == "__main__":
    main(*sys.argv[1:2])
