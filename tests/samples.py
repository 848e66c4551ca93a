"""What the files in tests/formats were made from. They stand for users' files, so never write them again.

A checkpoint knows its system bit for bit, so every entry here is exactly representable.
"""

import numpy as np
import scipy.sparse as sp
from support import ROOT

import lrbal

FORMATS = ROOT / "tests/formats"


def chain(n, first=-2.0):
    """Convection and diffusion on a line. `first` above 0 makes one mode unstable."""
    return np.diag(np.r_[first, np.full(n - 1, -2.0)]) + 1.5 * np.eye(n, k=-1) + 0.5 * np.eye(n, k=1)


def pattern(n, *periods):
    """A column of small numbers for each period."""
    return np.column_stack([np.arange(n) % period - (period - 1) / 2 for period in periods])


def one_unstable_pole():
    return chain(24, 1.0), pattern(24, 3), pattern(24, 5).T, None


def an_unstable_pair():
    A = chain(24)
    A[:2, :2] = [[0.5, 2], [-2, 0.25]]
    return A, pattern(24, 3, 4), pattern(24, 5, 7).T, np.diag(1 + np.arange(24) % 4 / 4)


def well_scaled():
    return chain(24), pattern(24, 3), pattern(24, 5).T, np.eye(24)


def badly_scaled():
    """`well_scaled` in other units for each equation and each state, which leaves the HSVs as they are."""
    A, B, C, E = well_scaled()
    equations, states = 2.0 ** (4 * pattern(24, 7)), 2.0 ** (3 * pattern(24, 5).T)
    return equations * A * states, equations * B, C * states, equations * E * states


# Folders, by format version. Each is `balance(System(A, B, C, E=E), 4, method=method)`, stopped part-way.
CHECKPOINTS = {
    "checkpoint-1/adi": (one_unstable_pole, "adi"),
    "checkpoint-1/matrix-free": (one_unstable_pole, "matrix-free"),
    "checkpoint-1/snapshots": (one_unstable_pole, "snapshots"),
    "checkpoint-1/matrix-free-unstable": (an_unstable_pair, "matrix-free"),
    "checkpoint-1/adi-badly-scaled": (badly_scaled, "adi"),
    "checkpoint-2/adi": (one_unstable_pole, "adi"),
    "checkpoint-2/scouting": (an_unstable_pair, "matrix-free"),
    "checkpoint-2/projection-badly-scaled": (badly_scaled, "matrix-free"),
}


def open_loop():
    A = chain(12, 1.0) + 1j * np.diag(np.arange(12) / 8)
    B, C = pattern(12, 3, 4) + 1j * pattern(12, 5, 2), (pattern(12, 5, 7, 2) + 0.5j * pattern(12, 4, 3, 6)).T
    return lrbal.System(
        sp.csr_array(A),
        B,
        C,
        np.arange(6.0).reshape(3, 2) / 4,
        E=np.diag(1 + np.arange(12) % 4 / 4),
        coords=np.c_[np.arange(12) // 3 / 2, np.arange(12) % 3],
        labels=[f"µ-{k:03}" for k in range(12)],
    )


def closed_loop():
    B, C = pattern(12, 3, 4, 7), pattern(12, 5, 7, 2, 6).T
    return lrbal.System(chain(12, 1.0), B, C, coords=np.arange(12) / 4)


def snapshots():
    A = np.eye(12) / 2 + chain(12) / 8
    powers = np.array([np.linalg.matrix_power(A, k) for k in range(48)])
    direct, adjoint = [powers @ b for b in pattern(12, 3, 4).T], [c @ powers for c in pattern(12, 5, 7).T]
    return lrbal.Snapshots(direct, adjoint, dt=0.5, coords=np.arange(12) / 4)


# The folders of result-1. Each is `save(place(source(), **request), folder, request)` by 923b405, which is
# what `--out` writes, without summary.png.
RESULTS = {
    "open-loop": (open_loop, {"sensors": 3, "actuators": 2, "rank": 4, "candidates": "states", "method": "adi"}),
    "closed-loop": (closed_loop, {"sensors": 2, "actuators": 2, "rank": 3, "closed_loop": True}),
    "snapshots": (snapshots, {"sensors": 3, "actuators": 2, "rank": 4}),
}
