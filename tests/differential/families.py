"""Seeded systems from many families, each with HSVs from a dense solve that shares no code with lrbal.

A system is a direct sum of parts on their own time scales. Its reference is computed part by part, in the
units in which it was made. Only then is it given other units, algebraic states or a time step.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


@dataclass(frozen=True)
class Case:
    name: str
    A: np.ndarray
    E: np.ndarray
    B: np.ndarray | None
    C: np.ndarray | None
    hsv: np.ndarray
    unstable: int = 0
    dt: float | None = None
    weights: np.ndarray | None = None

    def arguments(self):
        def sparse(M):
            return M if M is None or min(M.shape) < 10 else sp.csr_array(M)

        E = None if np.array_equal(self.E, np.eye(len(self.E))) else sp.csr_array(self.E)
        options = {"E": E, "dt": self.dt, "weights": self.weights}
        return {"A": sp.csr_array(self.A), "B": sparse(self.B), "C": sparse(self.C), **options}

    def with_ports(self):
        """B and C as matrices, also where they are everywhere."""
        identity = np.eye(len(self.A))
        return replace(self, B=identity if self.B is None else self.B, C=identity if self.C is None else self.C)


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def stiffness(springs):
    """Of a chain that is held at both ends."""
    return np.diag(springs[1:] + springs[:-1]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)


def mass(cells):
    return (2 * np.diag(cells[1:] + cells[:-1]) + np.diag(cells[1:-1], 1) + np.diag(cells[1:-1], -1)) / 6


def kronsum(X, Y):
    return np.kron(X, np.eye(len(Y))) + np.kron(np.eye(len(X)), Y)


# Each part is (A, E), with about n states and its slowest rate near 1.


def diffusive(rng, n):
    if rng.random() < 0.4:  # a square, which has double eigenvalues
        line = stiffness(np.ones(max(round(n**0.5), 2) + 1)) * n / 10
        return -kronsum(line, line), np.eye(len(line) ** 2)
    cells = decades(rng, -rng.uniform(0, 2), 0, n + 1)
    cells /= cells.sum()
    return -stiffness(decades(rng, -1, 0, n + 1) / cells), mass(cells)


def convective(rng, n):
    def line(k):
        wind = decades(rng, 0, 2.3) / k
        below, above = (1 + wind, 1.0) if rng.random() < 0.5 else (1 + wind / 2, 1 - wind / 2)
        return (below * np.eye(k, k=-1) + above * np.eye(k, k=1) - (below + above) * np.eye(k)) * k / (wind + 5 / k)

    k = max(round(n**0.5), 2)
    A = line(n) if rng.random() < 0.5 else kronsum(line(k + 1), line(k))
    return A, np.eye(len(A))


def oscillatory(rng, n):
    k = max(n // 2, 1)
    if rng.random() < 0.3:  # modes, as in a model of a spacecraft
        frequencies, ratio = decades(rng, 0, 2, k), decades(rng, -3, -1.5)
        return la.block_diag(*([[0, 1], [-w * w, -2 * ratio * w]] for w in frequencies)), np.eye(2 * k)
    K, M = stiffness(decades(rng, -0.5, 0.5, k + 1)) * k * k / 10, np.diag(decades(rng, -0.5, 0.5, k))
    D = decades(rng, -3, -1) * M + decades(rng, -4, -2) * K
    D[0, 0] += rng.choice([0, 1.0])  # a damper at one end, which is not proportional
    return np.block([[0 * K, np.eye(k)], [-K, -D]]), la.block_diag(np.eye(k), M)


def stiff(rng, n):
    """Decay chains, with rates over up to twelve decades."""
    rates = decades(rng, 0, rng.uniform(4, 12), n)
    feeds = rates[1:] * rng.uniform(0, 1, n - 1) * (rng.random(n - 1) < 0.8)
    return np.diag(feeds, 1) - np.diag(rates), np.eye(n)


def non_normal(rng, n):
    if rng.random() < 0.5:  # Ginzburg-Landau, which amplifies what it carries along
        x, h = np.linspace(-25, 25, n, retstep=True)
        gamma, nu = (1 - 1j) / h**2, (2 + 0.4j) / (2 * h)
        A = (gamma + nu) * np.eye(n, k=-1) + (gamma - nu) * np.eye(n, k=1) - np.diag(2 * gamma + x * x / 200)
    else:
        A = np.triu(rng.standard_normal((n, n)), 1) * (rng.random((n, n)) < 2 / n) * rng.uniform(0.5, 3)
        A = A - np.diag(rng.choice([1.0, 2, 3], n) if rng.random() < 0.5 else rng.uniform(1, 5, n))
    return A - (la.eigvals(A).real.max() + decades(rng, -1, 0)) * np.eye(n), np.eye(n)


FAMILIES = (diffusive, convective, oscillatory, stiff, non_normal)


def gramian(blocks, G):
    """X with A X + X A* + G = 0 for a block diagonal A. Each pair of blocks is solved on its own scale."""
    forms, ends = [], np.cumsum([0, *map(len, blocks)])
    for block in blocks:
        balanced, scaling = la.matrix_balance(block + 0j)
        T, U = la.schur(balanced, output="complex")
        forms.append((T, scaling @ U, U.conj().T @ la.inv(scaling)))
    X = np.zeros(G.shape, complex)
    for i, (S, U, U_inverse) in enumerate(forms):
        for j, (T, V, V_inverse) in enumerate(forms):
            part = np.s_[ends[i] : ends[i + 1], ends[j] : ends[j + 1]]
            Y, scale, _ = la.lapack.ztrsyl(S, T, -U_inverse @ G[part] @ V_inverse.conj().T, tranb="C")
            X[part] = U @ Y @ V.conj().T / scale
    return X


def reference(parts, B, C, half_step=0.0):
    """The HSVs; with `half_step`, those of the system that the midpoint rule makes of it."""
    blocks = [la.solve(E, A) for A, E in parts]
    B = la.solve(la.block_diag(*(E for _, E in parts)), B)
    P = gramian(blocks, B @ B.conj().T)
    Q = gramian([block.conj().T for block in blocks], C.conj().T @ C)

    def root(G):
        size = np.sqrt(np.maximum(np.diag(G).real, 1e-200))
        values, V = la.eigh(G / size / size[:, None])
        return size[:, None] * V * np.sqrt(np.maximum(values, 0))

    Z = root(P)
    if half_step:
        Z = (Z - half_step * la.block_diag(*blocks) @ Z) / (2 * half_step)
    return la.svdvals(root(Q).conj().T @ Z)


def port(rng, kind, gains):
    """B, or the transpose of C."""
    n = len(gains)
    if kind == "everywhere":
        return np.eye(n)
    if kind == "many":
        return np.diag(gains * decades(rng, -0.5, 0.5, n))[:, rng.random(n) < 0.9 + 0.1 * (n < 20)]
    return gains[:, None] * rng.standard_normal((n, rng.integers(1, 4)))


def incompressible(rng, n, kinds):
    """Index 2: a flow with constraints, whose reference lives on their null space."""
    A, E = (diffusive, convective)[rng.integers(2)](rng, max(n, 9))
    E = E / E.max()
    A = A - max(la.eigvalsh(A + A.T).max(), 0) * np.eye(len(A))
    n, p = len(A), len(A) // 4
    J = np.eye(n)[: 3 * p : 3] - np.eye(n)[1 : 3 * p : 3] + 0.5 * np.eye(n)[3 : 3 * p + 1 : 3]
    N, B, C = la.null_space(J), port(rng, kinds[0], np.ones(n)), port(rng, kinds[1], np.ones(n)).T
    hsv = reference([(N.T @ A @ N, N.T @ E @ N)], N.T @ B, C @ N)
    A, E = np.block([[A, J.T], [J, np.zeros((p, p))]]), np.pad(E, (0, p))
    return Case("index 2", A, E, np.pad(B, ((0, p), (0, 0))), np.pad(C, ((0, 0), (0, p))), hsv)


def direct_sum(rng, n, kinds):
    count = rng.choice([1, 1, 2, 3])
    families = [FAMILIES[k] for k in rng.integers(len(FAMILIES), size=count)]
    discrete = stiff not in families and rng.random() < 0.2
    sizes = [n, *rng.choice([2, 4, 12], count - 1)]
    rates = decades(rng, -1, 1, count) if discrete else decades(rng, -5, 5, count)
    parts = [family(rng, size) for family, size in zip(families, sizes)]
    parts = [(rate * A, E) for rate, (A, E) in zip(rates, parts)]
    # Gains that make the parts matter alike, split unevenly between B and C.
    sizes, split = [len(A) for A, _ in parts], decades(rng, -3, 3, count)
    B = port(rng, kinds[0], np.repeat(np.sqrt(rates) * split, sizes))
    C = port(rng, kinds[1], np.repeat(np.sqrt(rates) / split, sizes)).T
    A, E = (la.block_diag(*matrices) for matrices in zip(*parts))
    half_step = decades(rng, -2, -0.5) if discrete else 0.0
    hsv = reference(parts, B, C, half_step)
    B, C = (None if kind == "everywhere" else M for kind, M in zip(kinds, (B, C)))
    name = " + ".join(family.__name__ for family in families)
    if discrete:
        return Case(f"{name}, discrete", E + half_step * A, E - half_step * A, B, C, hsv, dt=2 * half_step)
    return Case(name, A, E, B, C, hsv)


def with_unstable_modes(rng, case):
    case, rate = case.with_ports(), decades(rng, -2, 2)
    block = np.array([[0.1, 1], [-1, 0.1]]) * rate if case.dt is None else np.array([[1.0, 0.5], [-0.5, 1]])
    B = np.vstack([case.B, rng.standard_normal((2, case.B.shape[1]))])
    C = np.hstack([case.C, rng.standard_normal((len(case.C), 2))])
    A, E = la.block_diag(case.A, block), la.block_diag(case.E, np.eye(2))
    return replace(case, name=f"{case.name}, unstable", A=A, E=E, B=B, C=C, unstable=2)


def many_modes(rng):
    """Up to a hundred, real and in pairs, over two decades."""
    rates = decades(rng, 0, 2, int(decades(rng, 0.7, 1.7)))
    return la.block_diag(*([[r]] if rng.random() < 0.4 else r * np.array([[0.2, 1], [-1, 0.2]]) for r in rates))


def jordan_blocks(rng):
    """One or two, of a real eigenvalue or of a pair."""
    value = np.array([[1.0]]) if rng.random() < 0.6 else np.array([[0.3, 1], [-1, 0.3]])
    chains = (np.eye(size, k=1) * decades(rng, -1, 0) for size in rng.integers(2, 5, rng.integers(1, 3)))
    return la.block_diag(*(kronsum(chain, value) for chain in chains))


def with_a_growing_part(rng, case, family):
    """In states that mix it with the stable part, which changes no HSV."""
    case, block = case.with_ports(), family(rng) * decades(rng, -2, 1)
    n, k = len(case.A), len(block)
    if case.dt is not None:
        block = la.expm(block / abs(block).max())
    mixing = np.block([[np.eye(n), (rng.random((n, k)) < 1 / n) / 2], [np.zeros((k, n)), np.eye(k)]])
    A, E = la.block_diag(case.A, block) @ mixing, la.block_diag(case.E, np.eye(k)) @ mixing
    B = np.vstack([case.B, rng.standard_normal((k, case.B.shape[1]))])
    C = np.hstack([case.C, rng.standard_normal((len(case.C), k))]) @ mixing
    name = f"{case.name}, unstable {family.__name__}"
    return replace(case, name=name, A=A, E=E, B=B, C=C, unstable=case.unstable + k)


def with_algebraic_states(rng, case):
    """Index 1: some states act on the others only through algebraic copies of themselves."""
    case, n = case.with_ports(), len(case.A)
    copied = rng.permutation(n)[: n // 4 + 1]
    k, A = len(copied), case.A.copy()
    A[:, copied] = 0
    A = np.block([[A, case.A[:, copied]], [np.eye(n)[copied], -np.eye(k)]])
    B, C = np.pad(case.B, ((0, k), (0, 0))), np.pad(case.C, ((0, 0), (0, k)))
    return replace(case, name=f"{case.name}, index 1", A=A, E=np.pad(case.E, (0, k)), B=B, C=C)


def in_other_units(rng, case):
    case, n = case.with_ports(), len(case.A)

    def units():
        reach = rng.uniform(1, 6)
        return (
            10
            ** (
                rng.uniform(-reach, reach, n),
                np.linspace(-reach, reach, n),
                np.repeat(rng.uniform(-reach, reach, 4), -(-n // 4))[:n],
            )[rng.integers(3)]
        )

    states = units()
    equations = (1 / states, states, units())[rng.integers(3)][:, None]
    A, E = (equations * M * states for M in (case.A, case.E))
    return replace(case, name=f"{case.name}, rescaled", A=A, E=E, B=equations * case.B, C=case.C * states)


def draw(seed, large=None):
    """One in twenty has over 500 states, where `auto` leaves the dense method."""
    rng = np.random.default_rng(seed)
    large = seed % 20 == 19 if large is None else large
    n = int(rng.integers(530, 600) if large else rng.integers(4, 70))
    kinds = [("few", "few"), ("everywhere", "everywhere"), ("few", "many"), ("many", "many"), ("everywhere", "few")]
    kinds = kinds[rng.choice(len(kinds), p=[0.4, 0.25, 0.1, 0.15, 0.1])]
    constrained = rng.random() < 0.1
    case = (incompressible if constrained else direct_sum)(rng, n, kinds)
    if rng.random() < 0.1:
        case = with_unstable_modes(rng, case)
    elif seed % 7 == 3:
        case = with_a_growing_part(np.random.default_rng([seed, 1]), case, (many_modes, jordan_blocks)[seed % 2])
    if not constrained and case.dt is None and rng.random() < 0.15:
        case = with_algebraic_states(rng, case)
    if rng.random() < 0.35:
        case = in_other_units(rng, case)
    return replace(case, name=f"{case.name}; {len(case.A)} states; {kinds[0]} in, {kinds[1]} out")
