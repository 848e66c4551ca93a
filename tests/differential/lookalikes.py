"""Seeded models with states that only look like boundaries, with and without real ones, against dense references.

A model is a body, which is a mesh or a network, and further states: gusts, biases, nodes without links, heavy states or
a damper's joint. Its reference is computed with the true boundary eliminated. Only then is that boundary written as
codes do, the states renumbered, and the equations given other units.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from families import decades

import lrbal

TOLERANCE, OF_A_FILTER, MOST_WARNED = 1e-5, 2e-3, 0.02
STYLES = [(0, -1), (0, 1), (1, -1), (1, 1), ("kept", -1), ("kept", "kept"), "penalty", "penalty in both"]


@dataclass
class Body:
    """M x' = A x, with all rows as they were assembled."""

    A: np.ndarray
    M: np.ndarray
    wall: np.ndarray
    name: str
    extra: list = field(default_factory=list)  # the states that were added
    biases: list = field(default_factory=list)

    def add(self, rate, capacity=1.0):
        self.A, self.M = la.block_diag(self.A, rate * capacity), la.block_diag(self.M, capacity)
        self.wall = np.r_[self.wall, False]
        self.extra.append(len(self.A) - 1)
        return self.extra[-1]


def hsv(A, E, B, C):
    """The first three."""
    A, B = la.solve(E, A), la.solve(E, B)
    P, Q = la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)
    return np.sqrt(np.sort(abs(la.eigvals(P @ Q)))[:-4:-1])


def line(rng, nodes, lumped):
    """Linear elements on the unit interval: diffusion with some wind, and the mass."""
    cells = np.linspace(1, rng.choice([1, 1, 2.5]), nodes - 1)
    cells, K, M = cells / cells.sum(), np.zeros((nodes, nodes)), np.zeros((nodes, nodes))
    wind = rng.choice([0, rng.uniform(0, 4)])
    for k, h in enumerate(cells):
        K[k : k + 2, k : k + 2] += np.array([[1, -1], [-1, 1]]) / h + wind * np.array([[-1, 1], [-1, 1]]) / 2
        M[k : k + 2, k : k + 2] += h * (np.eye(2) / 2 if lumped else np.array([[2, 1], [1, 2]]) / 6)
    return K, M


def mesh(rng):
    lumped = rng.random() < 0.5
    if rng.random() < 0.35:
        K, M = line(rng, rng.integers(15, 40), lumped)
        wall, name = np.isin(np.arange(len(K)), [0, len(K) - 1]), "rod"
    else:
        (Kx, Mx), (Ky, My) = (line(rng, rng.integers(7, 11), lumped) for _ in "xy")
        K, M = np.kron(Kx, My) + np.kron(Mx, Ky), np.kron(Mx, My)
        i, j = np.divmod(np.arange(len(K)), len(Ky))
        sides = np.array([i == 0, j == 0, i == len(Kx) - 1, j == len(Ky) - 1])
        wall, name = sides[: rng.choice([1, 2, 4, 4])].any(axis=0), "plate"
    A = -decades(rng, -1, 0.5) * K - rng.choice([0, 0, rng.uniform(0, 0.4)]) * M
    if lumped and rng.random() < 0.6:  # finite differences
        A, M = la.solve(M, A), np.eye(len(M))
    return Body(A, M, wall, f"{name}, {'lumped' if lumped else 'consistent'}")


def network(rng):
    n = rng.integers(20, 60)
    links = np.triu(rng.random((n, n)) < 2.5 / n, 1) * rng.uniform(0.5, 2, (n, n))
    links += links.T
    if rng.random() < 0.4:  # leaders, which follow nobody
        links[rng.permutation(n)[: rng.integers(1, 7)]] = 0
    leaks = np.ones(n) if rng.random() < 0.6 else rng.uniform(0.5, 1.5, n)
    return Body(links - np.diag(links.sum(axis=1) + leaks), np.eye(n), np.zeros(n, bool), "network")


def add_lookalikes(rng, body, may_drift):
    """With `may_drift`, some may be random walks."""
    n, kind = len(body.A), rng.choice(["gusts", "a gust field", "biases", "unlinked nodes", "heavy states", "none"])
    inner, masses = np.flatnonzero(~body.wall), body.M.sum(axis=1)
    rate = rng.choice([-1, -1, -rng.uniform(0.1, 3), 0 if may_drift and kind == "gusts" else -1])
    count = {"none": 0, "a gust field": len(inner) // 2}.get(kind, rng.integers(1, 3 if rate == 0 else 7))
    for node in rng.permutation(inner)[:count]:
        if kind == "heavy states":
            state, link = body.add(rate, decades(rng, 9, 13)), abs(body.A[node, node]) * rng.uniform(0.1, 0.5)
            body.A[node, state] = body.A[state, node] = link
            body.A[node, node] -= link * rng.integers(2)
            continue
        state = body.add(rate)
        if kind == "biases":
            body.biases.append(state)
        elif kind != "unlinked nodes":
            shape = np.exp(-(((np.arange(n) - node) / rng.choice([0.1, 3])) ** 2))
            body.A[:n, state] = rng.uniform(0.5, 5) * masses * shape * (shape > 1e-3) * ~body.wall[:n]
    body.name += f", {count} {kind} at {rate:.3g}" * bool(count)


def written(rng, body):
    """A and E with the wall's rows in some style."""
    A, E, wall = body.A.copy(), body.M.copy(), np.flatnonzero(body.wall)
    style, columns = STYLES[rng.integers(len(STYLES))], rng.random() < 0.5
    if isinstance(style, str):
        A[wall, wall] = -1e30
        E[wall, wall] += 1e30 * (style == "penalty in both")
        return A, E, style
    for M, value in zip((E, A), style):
        diagonal, M[wall] = M[wall, wall], 0
        M[:, wall] *= not columns
        M[wall, wall] = diagonal if value == "kept" else value
    has_twins = any(not A[: body.extra[0], k].any() and A[k, k] == -E[k, k] for k in body.extra)
    if has_twins and np.all(A[wall, wall] == -E[wall, wall]):  # nothing could tell those rows from these
        return written(rng, body)
    return A, E, f"{'both' if columns else 'rows'} {style}"


def first_order(rng):
    """Its name, whether it has a boundary, a function that gives lrbal's figures, and the right ones."""
    body, aim = network(rng) if rng.random() < 0.2 else mesh(rng), rng.choice(["ports", "everywhere", "filter"])
    add_lookalikes(rng, body, may_drift=aim == "filter")
    n, inner, has_wall = len(body.A), ~body.wall, body.wall.any() and rng.random() < 0.65
    B, C = body.M @ rng.standard_normal((n, 2)) * inner[:, None], rng.standard_normal((6, n)) * inner
    B[body.extra], C[:, body.extra] = 0, 0
    C[range(len(body.biases)), body.biases] = 1
    W = np.diag(body.M) ** 2 * np.where(np.isin(np.arange(n), body.extra), 1, rng.choice([1, 1e-4]))
    weights = body.M.copy()
    weights[body.extra, body.extra] = 1
    weights = weights if rng.random() < 0.5 else np.diag(weights.sum(axis=1))
    block = np.ix_(inner, inner)
    A, M = body.A[block] / np.diag(body.M)[inner, None], body.M[block] / np.diag(body.M)[inner, None]
    per_mass = 1 / np.diag(body.M)[inner, None]
    if aim == "ports":
        right = hsv(A, M, per_mass * B[inner], C[:, inner])
    elif aim == "everywhere":
        root = la.cholesky(weights[block])
        right = hsv(A, M, M @ la.inv(root), root)
    else:
        G = la.solve(M, per_mass * np.diag(np.sqrt(W[inner])))
        Y = la.solve_continuous_are(la.solve(M, A).T, C[:, inner].T, G @ G.T, 0.01 * np.eye(6))
        right = np.sqrt([np.trace(C[:, inner] @ Y @ C[:, inner].T)])
    A, E, style = written(rng, body) if has_wall else (body.A, body.M, "no boundary")
    order = np.flatnonzero(inner | has_wall)
    order = rng.permutation(order) if rng.random() < 0.3 else order
    units = decades(rng, -4, 4, n) if rng.random() < 0.4 else np.ones(n)
    W = (W * units**2 * (inner | (rng.random() < 0.5)) * (np.diag(E) < 1e20))[order]
    A, E = (sp.csr_array((units[:, None] * X)[np.ix_(order, order)]) for X in (A, E))
    B, C = (units[:, None] * B)[order], C[:, order]

    def found():
        if aim == "filter":
            return lrbal.evaluate(lrbal.System(A, B, C, E=E), range(6), closed_loop=lrbal.LQG(W=W, V=0.01)).h2
        ports = {"B": B, "C": C} if aim == "ports" else {"weights": sp.csr_array(weights[np.ix_(order, order)])}
        balancing = lrbal.balance(lrbal.System(A, E=E, **ports), 3)
        return balancing.hsv[:3] + len(balancing.unstable) * 1e9

    return f"{body.name}; {style}; {aim}", has_wall, found, right


def structure(rng):
    """A bar with Maxwell dampers, whose joints have no mass, and only a spring to the ground."""
    n, joints = rng.integers(12, 30), rng.integers(1, 6)
    M = line(rng, n, rng.random() < 0.5)[1]
    differences = np.diff(np.eye(n), axis=0)
    springs = rng.choice([1, rng.uniform(0.5, 5)]) * np.eye(joints)
    wall = np.isin(np.arange(n + joints), [0, n - 1])
    body = Body(-la.block_diag(n * differences.T @ differences, springs), np.pad(M, (0, joints)), wall, "bar")
    D = 0.3 * body.M * np.outer(~wall, ~wall)
    for joint, node in enumerate(rng.permutation(np.arange(1, n - 1))[:joints], n):
        D[np.ix_([node, joint], [node, joint])] += rng.uniform(0.2, 2) * np.array([[1, -1], [-1, 1]])
    moving, inner = np.eye(n + joints)[1 : n - 1][:, ~wall], np.ix_(~wall, ~wall)
    B, C = (rng.standard_normal((n + joints, 2)) * (np.arange(n + joints) < n)[:, None] * ~wall[:, None] for _ in "BC")
    E = np.block([[moving, np.zeros((n - 2, n - 2))], [D[inner], body.M[inner] @ moving.T]])
    A = np.block([[0 * moving, np.eye(n - 2)], [body.A[inner], 0 * moving.T]])
    right = hsv(A, E, np.pad(B[~wall], ((n - 2, 0), (0, 0))), np.pad(C[~wall].T, ((0, 0), (0, n - 2))))
    has_wall = rng.random() < 0.65
    A, M, style = written(rng, body) if has_wall else (body.A, body.M, "no boundary")
    K, kept = -A, ~wall | has_wall
    K[wall, wall] = abs(K[wall, wall])

    def found():
        matrices = (X[np.ix_(kept, kept)] for X in (M, K, D))
        return lrbal.balance(lrbal.System.second_order(*matrices, B=B[kept], C=C[kept].T), 3).hsv[:3]

    return f"bar, {joints} dampers; {style}", has_wall, found, right


def verdict(seed):
    """The model's name, whether it has a boundary, "right", "wrong" or "refused", and whether there was a warning."""
    rng = np.random.default_rng(seed)
    name, has_wall, found, right = (structure if rng.random() < 0.12 else first_order)(rng)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            is_right = np.allclose(found(), right, rtol=OF_A_FILTER if len(right) == 1 else TOLERANCE, atol=0)
            outcome = "right" if is_right else "wrong"
        except (lrbal.InputError, lrbal.ConvergenceError) as error:
            outcome, name = "refused", f"{name}: {error}"
    return name, has_wall, outcome, any(warning.category is lrbal.AccuracyWarning for warning in said)


def main(count, first=0):
    tally, seeds = Counter(), range(first, first + count)
    with ProcessPoolExecutor() as pool:
        for seed, (name, has_wall, outcome, warned) in zip(seeds, pool.map(verdict, seeds, chunksize=10)):
            tally.update([outcome, *["silent"] * (outcome == "wrong" and not warned), *["walls"] * int(has_wall)])
            tally["warned at walls" if has_wall else "warned"] += warned
            if outcome != "right" or (warned and has_wall):
                print(f"{seed}: {outcome}{', warned' * warned} ({name})", flush=True)
    print(
        f"{count} models: {tally['right']} right, {tally['refused']} refused, {tally['wrong']} wrong, of which "
        f"{tally['silent']} without a warning. Warnings: {tally['warned at walls']} of the {tally['walls']} with a "
        f"boundary, and {tally['warned']} of the others."
    )
    return bool(tally["silent"]) or tally["warned at walls"] > MOST_WARNED * tally["walls"]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
