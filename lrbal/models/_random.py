"""Random stable systems in discrete time."""

import numpy as np
import scipy.linalg as la

from lrbal._base import MpiComm, require_count
from lrbal._gramians.dense.full_factors import require_room
from lrbal._parallel.comm import as_comm
from lrbal._system import System


def random(
    n: int = 25, inputs: int | None = None, outputs: int | None = None, seed: int = 0, comm: MpiComm | None = None
) -> System:
    """A dense, stable system in discrete time, in the manner of MATLAB's `drss`. Collective.

    The poles are real or in conjugate pairs, with magnitudes uniform below 1, in a random orthogonal
    basis. B and C are standard normal, and the time step is 1.

    n: the number of states.
    inputs, outputs: the numbers of columns of B and of rows of C; by default n.
    seed: the same one gives the same system.
    comm: the MPI ranks that share out the states; by default all.

    >>> import lrbal
    >>> lrbal.models.random(n=10, inputs=2, seed=1)
    <System: 10 states, 2 inputs, 10 outputs>
    """
    require_room(require_count("n", n), np.dtype(float).itemsize, as_comm(comm))
    inputs = require_count("inputs", n if inputs is None else inputs)
    outputs = require_count("outputs", n if outputs is None else outputs)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    pairs = rng.binomial(n, 0.5) // 2
    poles = rng.uniform(0, 1, pairs) * np.exp(1j * rng.uniform(0, np.pi, pairs))
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] for p in poles]
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = basis.T @ la.block_diag(*blocks, np.diag(rng.uniform(-1, 1, n - 2 * pairs))) @ basis
    return System(A, rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n)), dt=1.0, comm=comm)
