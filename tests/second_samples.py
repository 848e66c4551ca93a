"""What the files in tests/formats/4560219 were made from. They stand for users' files, so never write them again."""

import numpy as np
from samples import an_unstable_pair, chain, one_unstable_pole, pattern

import lrbal


def stable(n=12):
    return chain(n), pattern(n, 3, 4, 7), pattern(n, 5, 7, 2, 6).T


def line(n=12):
    return np.arange(n) / 4


def sizes(n=12):
    return 1 + np.arange(n) % 4 / 4


def with_ports(n=12):
    return lrbal.System(*stable(n), coords=line(n))


def with_mass_and_feedthrough():
    return lrbal.System(*stable(), np.arange(12.0).reshape(4, 3) / 4, E=np.diag(sizes()))


def everywhere():
    return lrbal.System(chain(48), weights=sizes(48), coords=line(48))


def unstable():
    return lrbal.System(chain(12, 1.0), *stable()[1:], coords=line())


def masses_and_springs():
    return np.diag(1 + np.arange(8) / 4), 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)


def structure():
    return lrbal.System.second_order(
        *masses_and_springs(), rayleigh=(0.125, 0.0625), rotations=np.arange(8) % 4 == 3, coords=line(8)
    )


def accelerometers():
    return lrbal.System.second_order(*masses_and_springs(), damping_ratio=0.0625, measure="acceleration")


def fields():
    """20 of them, with 32 values each and a mean."""
    return 3 + (np.outer(np.arange(1, 21) ** 2, np.arange(1, 33) ** 2) % 41 - 20) / 2.0 ** (np.arange(20) // 2)[:, None]


def samples():
    return lrbal.Samples(fields(), weights=sizes(32), coords=line(32))


def masked_vectors():
    """Two components at each of 16 points, one of which has no values."""
    velocities = fields().reshape(20, 16, 2)
    velocities[:, 5] = np.nan
    return lrbal.Samples({"U": velocities}, coords=line(16))


def flow(n):
    """One step of a system in discrete time that decays quickly."""
    return np.eye(n) * 0.625 + chain(n) / 8


def runs(n=48, steps=24):
    """Two direct runs and two adjoint ones of `flow`."""
    powers = np.array([np.linalg.matrix_power(flow(n), k) for k in range(steps)])
    return [powers @ b for b in pattern(n, 3, 4).T], [c @ powers for c in pattern(n, 5, 7).T]


def without_adjoint():
    return lrbal.Snapshots(runs(12, 48)[0], dt=0.5, coords=line())


def stepper():
    A, B, C = stable()
    step = np.linalg.solve(np.eye(12) - A / 32, np.eye(12) + A / 32)  # the midpoint rule
    return lrbal.Stepper(lambda x: step @ x, lambda y: step.T @ y, B, C, step=1 / 16, coords=line())


# The folders of result-1. Each is `save(call(source(), **request), folder, request)` without summary.png.
# Beside it, answers.json has what the release gave for the `questions` of test_second_results.py.
RESULTS = {
    "balancing": (lrbal.balance, with_mass_and_feedthrough, {"rank": 4}),
    "noisy": (lrbal.place, everywhere, {"sensors": 3, "rank": 4, "noise": 0.125, "method": "matrix-free"}),
    "samples": (lrbal.place, samples, {"sensors": 3, "rank": 4, "noise": 0.125}),
    "masked-vectors": (lrbal.place, masked_vectors, {"sensors": 2, "rank": 4}),
    "structure": (lrbal.place, structure, {"sensors": 2, "actuators": 2, "rank": 4}),
    "accelerometers": (lrbal.place, accelerometers, {"sensors": 2, "actuators": 2, "rank": 4}),
    "band": (lrbal.place, with_ports, {"sensors": 2, "actuators": 2, "rank": 4, "band": (0.5, 2)}),
    "kalman-filter": (lrbal.place, unstable, {"sensors": 2, "rank": 3, "closed_loop": True}),
    "full-information": (lrbal.place, unstable, {"actuators": 2, "rank": 3, "closed_loop": True}),
    "closed-loop-states": (
        lrbal.place,
        unstable,
        {"sensors": 2, "actuators": 2, "rank": 3, "candidates": "states", "closed_loop": True},
    ),
    "without-adjoint": (lrbal.place, without_adjoint, {"sensors": 3, "rank": 4}),
    "stepper": (lrbal.place, stepper, {"sensors": 2, "actuators": 2, "rank": 4}),
}


def system_of(matrices):
    def make():
        A, B, C, E = matrices()
        return lrbal.System(A, B, C, E=E)

    return make


def held_at_both_ends():
    """`one_unstable_pole` between two states whose rows only say that they are zero."""
    A, B, C, _ = one_unstable_pole()
    A, E = np.pad(A, 1), np.pad(np.eye(24), 1)
    A[[0, -1], [0, -1]], A[[1, -2], [0, -1]] = 1, 0.5
    return A, np.pad(B, ((1, 1), (0, 0))), np.pad(C, ((0, 0), (1, 1))), E


def with_adjoint():
    return lrbal.Snapshots(*runs(), dt=0.5)


def only_direct():
    return lrbal.Snapshots(runs()[0], dt=0.5)


UNEVEN = np.r_[np.arange(16) / 8, 2 + np.arange(16) / 2, 10 + 2 * np.arange(8)]


def at_uneven_times():
    rates, (B, C) = (1 + np.arange(8) / 4), (pattern(8, 3), pattern(8, 5))
    decay = np.exp(-np.outer(UNEVEN, rates))
    return lrbal.Snapshots(decay * B.T, decay * C.T, times=UNEVEN)


def balance(source, **options):
    return lrbal.balance(source, 4, **options)


def place_in_closed_loop(source, **options):
    return lrbal.place(source, 1, 1, closed_loop=lrbal.LQG(Q=2.0, W=0.5), **options)


def project(source, **options):
    return lrbal.project(source, 3, **options)


# The folders of checkpoint-2. Each is `call(source(), method=method, checkpoint=folder)`, stopped part-way
# through a stage, and holds the stages before that one too.
CHECKPOINTS = {
    "adi": (balance, system_of(an_unstable_pair), "adi"),
    "scouting": (balance, system_of(one_unstable_pole), "matrix-free"),
    "projection": (balance, system_of(an_unstable_pair), "matrix-free"),
    "stability": (balance, system_of(an_unstable_pair), "snapshots"),
    "impulse": (balance, system_of(one_unstable_pole), "snapshots"),
    "condensed": (balance, system_of(held_at_both_ends), "adi"),
    "closed-loop-adi": (place_in_closed_loop, system_of(an_unstable_pair), "adi"),
    "closed-loop-matrix-free": (place_in_closed_loop, system_of(an_unstable_pair), "matrix-free"),
    "edges": (balance, with_adjoint, "auto"),
    "modes": (balance, with_adjoint, "auto"),
    "hankel": (balance, at_uneven_times, "auto"),
    "gram": (balance, only_direct, "auto"),
    "pod": (project, only_direct, "auto"),
    "samples": (balance, samples, "auto"),
}
