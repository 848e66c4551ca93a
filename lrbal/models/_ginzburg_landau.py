"""The linearised complex Ginzburg-Landau equation, with the parameters of Chen and Rowley (2011):

q' = −ν q_x + γ q_xx + (μ0 − c_u² + μ2 x² / 2) q
"""

import math
import numbers
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.special import roots_hermite

from lrbal._base import Array, InputError, MpiComm, require_count
from lrbal._facade import record_of, show
from lrbal._model.gaussians import Gaussians
from lrbal._model.lqg_weights import LQG
from lrbal._pair import Pair
from lrbal._parallel import machine
from lrbal._parallel.comm import as_comm
from lrbal._parallel.layout import Layout
from lrbal._system import System

C_U, MU2 = 0.2, -0.01
NU, GAMMA = 2 + 2j * C_U, 1 - 1j
WIDTH = 0.4  # of the Gaussian sensors and actuators
_STATE_COST, _SENSOR_NOISE = 49.0, 4e-8  # their LQG weights
_MOST_HERMITE_POINTS = 600  # its matrices are dense
_BYTES_A_POINT = 400  # at the peak of the assembly


def ginzburg_landau(
    n: int = 2000,
    mu0: float = 0.38,
    stretch: float = 0.0,
    inputs: int = 0,
    outputs: int = 0,
    comm: MpiComm | None = None,
) -> System:
    """The linearised complex Ginzburg-Landau equation, a model of waves that grow and travel in an open flow.

    It is q' = −ν q_x + γ q_xx + (mu0 − c_u² + μ2 x² / 2) q, with the parameters of Chen and Rowley (2011), by
    second-order differences on [−50, 50]. The weights are the cell sizes. Collective.

    n: the number of points, and so of states.
    mu0: sets the growth rate. On a fine grid the system is unstable above 0.39769.
    stretch: from 0 to 4; clusters the points around 0.
    inputs, outputs: that many Gaussians, upstream and downstream. With 0 the system is forced, or observed, everywhere.
    comm: the MPI ranks that share out the states; by default all. Each assembles its own rows.

    >>> import lrbal
    >>> lrbal.models.ginzburg_landau(n=200, inputs=2)
    <System: 200 states, 2 inputs, all outputs>
    """
    if _real("stretch", stretch) < 0 or stretch > 4:
        raise InputError(f"stretch is {stretch}; give a value from 0 to 4.")
    states = _layout(require_count("n", n, 2), comm)
    j = states.indices()
    before, x, after = (_grid(j + k, n, 50, stretch) for k in (-1, 0, 1))
    left, right = (x - before, after - x) if stretch else np.full((2, len(j)), 100 / (n + 1))
    cell = (left + right) / 2
    lower, upper = (GAMMA / left + NU / 2) / cell, (GAMMA / right - NU / 2) / cell
    bands = {-1: lower * (j > 0), 0: _growth(mu0, x**2) - (lower + upper), 1: upper * (j < n - 1)}
    return _model(states, bands, x[:, None], cell, inputs, outputs)


def ginzburg_landau_2d(
    nx: int = 200, ny: int = 100, mu0: float = 0.38, inputs: int = 0, outputs: int = 0, comm: MpiComm | None = None
) -> System:
    """`ginzburg_landau` on [−50, 50] × [−25, 25], with γ q_yy + μ2 y² q / 2 added. Collective.

    nx, ny: the numbers of points. The state at (x_i, y_j) has the index i·ny + j.
    mu0: sets the growth rate. On a fine grid the system is unstable above 0.4754.
    inputs, outputs, comm: as for `ginzburg_landau`.

    >>> import lrbal
    >>> lrbal.models.ginzburg_landau_2d(nx=20, ny=10).coords.shape
    (200, 2)
    """
    return _box({"nx": nx, "ny": ny}, mu0, inputs, outputs, comm)


def ginzburg_landau_3d(
    nx: int = 80,
    ny: int = 24,
    nz: int = 24,
    mu0: float = 0.38,
    inputs: int = 0,
    outputs: int = 0,
    comm: MpiComm | None = None,
) -> System:
    """`ginzburg_landau_2d` on [−50, 50] × [−25, 25]², with the same terms for z as for y. Collective.

    As the grid is refined, the eigenvalues tend to mu0 − c_u² − ν² / 4γ − (k + 3/2) √(−2 μ2 γ) for k = 0, 1, …, each
    (k + 1)(k + 2) / 2 times.

    nx, ny, nz: the numbers of points. The state at (x_i, y_j, z_l) has the index (i·ny + j)·nz + l.
    mu0: sets the growth rate. On a fine grid the system is unstable above 0.5531.
    inputs, outputs, comm: as for `ginzburg_landau`.

    >>> import lrbal
    >>> lrbal.models.ginzburg_landau_3d(nx=10, ny=4, nz=4).coords.shape
    (160, 3)
    """
    return _box({"nx": nx, "ny": ny, "nz": nz}, mu0, inputs, outputs, comm)


def _box(counts: dict[str, int], mu0: float, inputs: int, outputs: int, comm: MpiComm | None) -> System:
    """Only the first axis has convection."""
    shape = [require_count(name, count, 2) for name, count in counts.items()]
    states = _layout(math.prod(shape), comm)
    bands: dict[int, Array] = {}
    coords, cell, diagonal = [], 1.0, 0.0
    for axis, (index, count) in enumerate(zip(np.unravel_index(states.indices(), shape), shape)):
        half_length = 25 if axis else 50
        step, stride = 2 * half_length / (count + 1), math.prod(shape[axis + 1 :])
        lower, upper = (GAMMA / step**2 if axis else (GAMMA / step + sign * NU / 2) / step for sign in (1, -1))
        bands[-stride], bands[stride] = lower * (index > 0), upper * (index < count - 1)
        coords.append(_grid(index, count, half_length))
        cell, diagonal = cell * step, diagonal + step**-2
    bands[0] = _growth(mu0, np.sum(np.square(coords), axis=0)) - 2 * GAMMA * diagonal
    return _model(
        states, dict(sorted(bands.items())), np.column_stack(coords), np.full(states.local, cell), inputs, outputs
    )


def chen_rowley(n: int = 100, mu0: float = 0.41, comm: MpiComm | None = None) -> System:
    """The equation of `ginzburg_landau` by Hermite collocation, with the LQG weights of Chen and Rowley (2011).

    There is a Gaussian actuator and sensor at every point, so A, B and C are all dense and (n, n). Collective.

    n: the number of points, from 4 to 600.
    mu0: sets the growth rate. The default is unstable.
    comm: the MPI ranks that share out the states; by default all.

    >>> import lrbal
    >>> lrbal.models.chen_rowley(n=20)
    <System: 20 states, 20 inputs, 20 outputs>
    """
    if require_count("n", n, 4) > _MOST_HERMITE_POINTS:
        raise InputError(
            f"n is {n}, but this dense model takes at most {_MOST_HERMITE_POINTS} points; use ginzburg-landau."
        )
    scale = ((-MU2 / (2 * GAMMA)) ** 0.25).real
    roots = roots_hermite(n)[0]
    first, second = _hermite_derivatives(roots)
    x = roots / scale
    A = -NU * scale * first + GAMMA * scale**2 * second + np.diag(_growth(mu0, x**2))
    cell = np.diff(np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]])
    G = np.exp(-((x[:, None] - x) ** 2) / (2 * WIDTH**2))
    model = record_of(System(A, G, G * cell, weights=cell, coords=x, comm=comm))
    lqg = LQG(Q=_STATE_COST * cell, W=np.ones(n), V=_SENSOR_NOISE)
    coords = Pair(model.geometry.coords, model.geometry.coords)
    return show(System, replace(model, given_coords=coords, lqg=lqg, gaussians=Gaussians(model.geometry, WIDTH)))


def _hermite_derivatives(x: Array) -> tuple[Array, Array]:
    """Differentiation matrices for exp(−x²/2) times a polynomial, at the roots x of H_n."""
    n = len(x)
    gaps = x[:, None] - x + np.eye(n)
    logs = np.log(abs(gaps)).sum(axis=1) - x**2 / 2
    signs = np.sign(gaps).prod(axis=1)
    first = np.outer(signs, signs) * np.exp(logs[:, None] - logs) / gaps
    np.fill_diagonal(first, 0)
    second = -2 * first / gaps
    np.fill_diagonal(second, (x**2 - 2 * n - 1) / 3)
    return first, second


def _layout(n: int, comm: MpiComm | None) -> Layout:
    states = Layout.even(n, as_comm(comm))
    if states.comm.any(_BYTES_A_POINT * states.local * states.comm.neighbours > machine.memory()):
        raise InputError(f"a grid of {n} points does not fit in memory; use fewer points, or more nodes.")
    return states


def _grid(index: Array, count: int, half_length: float, stretch: float = 0.0) -> Array:
    uniform = (2 * index + 1 - count) / (count + 1)
    return half_length * (np.sinh(2.5 * stretch * uniform) / np.sinh(2.5 * stretch) if stretch else uniform)


def _growth(mu0: float, radius_squared: Array) -> Array:
    return _real("mu0", mu0) - C_U**2 + MU2 * radius_squared / 2


def _real(name: str, value: float) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} is {value!r}; give a finite real number.")
    return float(value)


def _model(states: Layout, bands: dict[int, Array], coords: Array, cell: Array, inputs: int, outputs: int) -> System:
    """Assemble this rank's rows."""
    values = np.column_stack(list(bands.values()))
    columns, present = states.indices()[:, None] + list(bands), values != 0
    index = np.int32 if len(bands) * states.size < 2**31 else np.int64
    entries = (values[present], columns[present].astype(index), np.r_[0, np.cumsum(present.sum(axis=1))].astype(index))
    A = sp.csr_array(entries, shape=(states.local, states.size))

    def gaussians(count: int, side: int) -> Array:
        """Evenly along one half of the amplified region; in two dimensions, left and right in turn."""
        k = np.arange(count)
        centres = np.column_stack([side * 8 * (k + 0.5) / count, (-1.0) ** k * (count > 1), 0 * k])
        centres = centres[:, : coords.shape[1]]
        return np.exp(-((coords[:, None] - centres) ** 2).sum(axis=2) / (2 * WIDTH**2))

    B = gaussians(inputs, -1) if require_count("inputs", inputs, 0) else None
    C = gaussians(outputs, 1).T * cell if require_count("outputs", outputs, 0) else None
    model = record_of(System(A, B, C, weights=cell, coords=coords, comm=states.comm))
    candidates = Gaussians(model.geometry, WIDTH) if B is None and C is None else None
    return show(System, replace(model, lqg=LQG(Q=_STATE_COST, V=_SENSOR_NOISE), gaussians=candidates))
