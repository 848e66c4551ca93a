"""Six two-component velocity probes in a cylinder wake, downstream only and spaced apart.

    python examples/wake_probes.py cylinder_wake_re60.mat [FOLDER]

The file has A, B, C, E, `coords`, and `node`: the mesh node of each velocity, and −1 for pressures.
It is not in the repository. Ours is linearised from Heiland's matrices (arXiv:1707.08711).
"""

import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.tri import Triangulation

import lrbal

PROBES, MODES, DOWNSTREAM, SPACING = 6, 10, 0.3, 0.1
CYLINDER, RADIUS = (0.2, 0.2), 0.05


def main(path, folder=".", trials=200):
    Path(folder).mkdir(parents=True, exist_ok=True)
    data = scipy.io.loadmat(path)
    node, coords = data["node"].ravel(), data["coords"]
    allowed = (node >= 0) & (coords[:, 0] > DOWNSTREAM)
    system = lrbal.load(path)
    rules = lrbal.Constraints(allowed=allowed, min_distance=SPACING, groups=node)
    placement = lrbal.place(system, PROBES, rank=MODES, candidates="states", sensor_constraints=rules)

    flow, modes = impulse_response(data["A"], data["E"], data["B"]), placement.balancing.direct

    def error(estimate):
        return np.sqrt(np.vdot(estimate - flow, data["E"] @ (estimate - flow)) / np.vdot(flow, data["E"] @ flow))

    own, rng = error(placement.reconstruct(flow[placement.sensors])), np.random.default_rng(0)
    others = [random_probes(rng, node, coords, allowed) for _ in range(trials)]
    errors = np.array([error(modes @ np.linalg.lstsq(modes[rows], flow[rows])[0]) for rows in others])
    print(f"relative error {own:.3f}, lower than for {np.mean(errors > own):.1%} of {trials} random placements")
    draw(coords, node, flow[:, flow.shape[1] // 4], placement).savefig(Path(folder, "wake_probes.png"), dpi=130)
    return placement, np.mean(errors > own)


def impulse_response(A, E, B, step=0.02, steps=300):
    """Of the first input, by the midpoint rule. The first solve projects the impulse onto the constraint."""
    solve = sp.linalg.factorized(sp.csc_array(E - step / 2 * A))
    momentum, states = sp.csc_array(B)[:, [0]].toarray()[:, 0], []
    momentum = E @ solve(momentum)
    for _ in range(steps):
        states.append(solve(momentum))
        momentum = 2 * E @ states[-1] - momentum
    return np.array(states).T


def random_probes(rng, node, coords, allowed):
    free, rows = allowed.copy(), []
    for _ in range(PROBES):
        pick = rng.choice(np.flatnonzero(free))
        rows += np.flatnonzero(node == node[pick]).tolist()
        free &= np.linalg.norm(coords - coords[pick], axis=1) >= SPACING
    return rows


def draw(coords, node, state, placement):
    second = np.flatnonzero(node >= 0)[1::2]  # the vertical velocity at each node
    mesh = Triangulation(*coords[second].T)
    figure = Figure(figsize=(10, 2.5), layout="constrained")
    axes = figure.subplots()
    size = abs(state[second]).max()
    axes.tricontourf(mesh, state[second], np.linspace(-size, size, 20), cmap="RdBu")
    axes.triplot(mesh, color="0.5", linewidth=0.15)
    axes.add_patch(Circle(CYLINDER, RADIUS, color="0.3", zorder=3))
    axes.axvline(DOWNSTREAM, color="black", linestyle=":")
    axes.plot(*placement.sensor_coords.T, "o", color="yellow", markeredgecolor="black", ms=9)
    axes.set(aspect="equal", title="Six probes, over the vertical velocity of an impulse response")
    return figure


if __name__ == "__main__":
    main(*sys.argv[1:3] or sys.exit(__doc__))
