"""Drawn problems that are small enough to search exhaustively: the places, their figures and the bounds.

The references share no code with lrbal. A problem is drawn as a plain system, and then disguised with a mass matrix or
with algebraic states.
"""

import itertools
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from dense_loops import Dense, h
from support import whole

import lrbal

AIMS = ("error", "filter", "control", "error", "gain")
FIGURES, UNCERTAINTY, DEFAULT, REFINED = 0.01, 0.1, 1.25, 1.02
RARELY = 0.05  # the share of the problems in which the places may be further from the best


@dataclass
class Problem:
    name: str
    aim: str
    system: lrbal.System
    dense: Dense
    counts: tuple[int, int]
    options: dict
    states: np.ndarray  # takes the user's states to those of `dense`


def dynamics(rng, n, is_complex):
    """A stable A of one of three kinds."""
    kind = rng.choice(["flow", "heat", "masses"][: 2 if is_complex else 3])
    if kind == "masses":
        K = (2 * np.eye(n // 2) - np.eye(n // 2, k=1) - np.eye(n // 2, k=-1)) + np.diag(rng.uniform(0.02, 0.2, n // 2))
        return kind, np.block([[0 * K, np.eye(n // 2)], [-K, -rng.uniform(0.1, 0.6) * K - 0.05 * np.eye(n // 2)]])
    x, step = np.linspace(-10, 10, n, retstep=True)
    up, down = np.eye(n, k=1), np.eye(n, k=-1)
    wind, diffusion = (rng.uniform(0.5, 2) if kind == "flow" else 0), 1 - 0.7j * is_complex
    A = -wind * (up - down) / (2 * step) + diffusion * (up + down - 2 * np.eye(n)) / step**2
    A = A + np.diag(rng.uniform(-0.1, 0.1, n) - rng.uniform(0, 0.02) * x**2)
    return kind, A - (la.eigvals(A).real.max() + 10 ** rng.uniform(-1.5, -0.5)) * np.eye(n)


def blobs(rng, n, count):
    centres, widths = rng.uniform(0, n, count), 10 ** rng.uniform(-0.3, 0.6, count)
    return np.exp(-(((np.arange(n)[:, None] - centres) / widths) ** 2)) * 10 ** rng.uniform(-0.3, 0.3, count)


def draw(seed):
    rng, aim = np.random.default_rng([23, seed]), AIMS[seed % len(AIMS)]
    method = rng.choice(["dense", "adi", "matrix-free"])
    is_complex, has_mass, is_discrete = rng.random(3) < [0.25, 0.5, 0.25]
    n = 2 * int(rng.integers(5, 15) if method == "dense" else rng.integers(30, 45))
    kind, A = dynamics(rng, n, is_complex)
    if aim != "error" and rng.random() < 0.5:
        A = A + (rng.uniform(0.005, 0.05) - la.eigvals(A).real.max()) * np.eye(n)
        kind = f"unstable {kind}"
    inputs, outputs = int(rng.integers(3, 7)), int(rng.integers(5, 9 if aim == "control" else 13))
    inputs = int(rng.integers(5, 11)) if aim == "gain" else inputs
    B, C = blobs(rng, n, inputs), blobs(rng, n, outputs).T
    dt = float(rng.uniform(0.2, 1)) if is_discrete else None
    A = la.expm(A * dt) if dt else A
    feedthrough = rng.choice(["none", "none", "D", "algebraic"])
    D = np.zeros((outputs, inputs)) if feedthrough == "none" else 0.3 * rng.standard_normal((outputs, inputs))
    D *= rng.random(D.shape) < 0.5
    E = np.diag(rng.uniform(1, 2, n)) + 0.2 * np.eye(n, k=1) + 0.1 * np.eye(n, k=-1) if has_mass else np.eye(n)
    system, states = disguised(A, B, C, D, E, dt, feedthrough == "algebraic")
    noise, options, extras = 10 ** rng.uniform(-2, 0), {"method": method}, []
    if aim == "error":
        band = None
        if method == "dense" and rng.random() < 0.6:
            band, extras = (rng.choice([0, 0.1]), rng.uniform(0.3, 2)), ["band"]
        options |= {"noise": noise, "band": band}
        dense, counts = Dense(A, B, C, D, dt, V=noise**2, band=band), (int(rng.integers(1, 5)), 0)
    else:
        counts = {"filter": (1 + seed // 5 % 3, 0), "gain": (0, 1 + seed // 5 % 3)}.get(aim) or rng.integers(1, 3, 2)
        weights = {"R": 10 ** rng.uniform(-1.5, 0.5), "Q": h(states) @ (h(C) @ C) @ states}
        dense = Dense(A, B, C, D, dt, V=noise**2, R=weights["R"])
        if rng.random() < 0.5:
            dense.Q, weights["Q"], extras = np.eye(n), h(states) @ states, ["wide Q"]
        elif feedthrough != "algebraic":
            del weights["Q"]
        if rng.random() < 0.4:
            strengths, extras = rng.uniform(0.1, 0.5, n), [*extras, "wide W"]
            dense.G, dense.fed = np.diag(strengths), np.zeros((outputs, n))
            weights["W"] = h(states) @ E @ np.diag(strengths**2) @ E.T @ states
        if not dt and rng.random() < 0.25:
            dense.period, extras = 10 ** rng.uniform(-1.5, 0), [*extras, "sampled"]
            options |= {"sample_time": dense.period} | ({"noise": noise} if counts[0] else {})
        else:
            weights["V"] = noise**2
        options["closed_loop"] = lrbal.LQG(**weights)
    labels = {"complex": is_complex, "E": has_mass, "discrete": dt, f"through {feedthrough}": feedthrough != "none"}
    name = ", ".join([aim, method, f"{kind} of {n}", *(label for label, has in labels.items() if has), *extras])
    return Problem(name, aim, system, dense, tuple(map(int, counts)), options, states)


def disguised(A, B, C, D, E, dt, is_algebraic):
    """With algebraic states, those are the outputs."""
    n, p = C.shape[::-1]
    if not is_algebraic:
        return lrbal.System(sp.csr_array(E @ A), E @ B, C, D, E=sp.csr_array(E), dt=dt), np.eye(n)
    joint, mass = np.block([[E @ A, np.zeros((n, p))], [2 * C, -2 * np.eye(p)]]), la.block_diag(E, np.zeros((p, p)))
    system = lrbal.System(
        sp.csr_array(joint), np.vstack([E @ B, 2 * D]), np.eye(n + p)[n:], E=sp.csr_array(mass), dt=dt
    )
    return system, np.eye(n + p)[:n]


def faults(problem, placement, best):
    """What is untrue in a placement, and its true figure."""
    dense, sensors, actuators, wrong = problem.dense, placement.sensors, placement.actuators, []

    def compare(name, reported, true, tolerance=FIGURES):
        if not abs(reported - true) <= tolerance * abs(true):
            wrong.append(f"{name} is {reported:.5g}, and truly {true:.5g}")

    if problem.aim == "error":
        estimator = whole(placement.estimate(np.eye(len(sensors))))
        true, bound = dense.error(sensors), placement.sensor_error_bound
        compare("the error", placement.sensor_error[-1], true)
        uncertainty = dense.uncertainty(sensors, problem.states @ estimator)
        compare("the least error of the state", la.norm(uncertainty), la.norm(dense.uncertainty(sensors)))
    else:
        K, bound = placement.controller, placement.h2_bound
        if K is None:
            return ["no controller"], np.inf
        loop = dense.loop(K, sensors, actuators, problem.states)
        true = loop.h2
        compare("H2", placement.h2, true)
        compare("the best H2 for these places", placement.h2, dense.h2(sensors, actuators))
        if len(actuators):
            compare("the growth", placement.closed_loop_growth, loop.growth)
        if len(actuators) and len(sensors):
            compare("the sensitivity peak", placement.sensitivity_peak, loop.sensitivity_peak())
        uncertainty = None if len(actuators) else loop.uncertainty
    if uncertainty is not None:
        error = la.norm(problem.states @ whole(placement.uncertainty) - uncertainty) / la.norm(uncertainty)
        compare("the uncertainty", 1 + error, 1, UNCERTAINTY)
    if bound is not None and bound > best * (1 + 1e-6):
        wrong.append(f"the bound is {bound:.5g}, and the best {best:.5g}")
    return wrong, true


def judged(seed):
    """The problem's name, and for the default and for `refine`: what is wrong, and the figure over the best."""
    problem, found = draw(seed), []
    sensors, actuators = (
        list(itertools.combinations(range(size), count)) for size, count in zip(problem.dense.D.shape, problem.counts)
    )
    figure = problem.dense.h2 if problem.aim != "error" else lambda at, _: problem.dense.error(at)
    with warnings.catch_warnings(action="ignore"):
        best = min(figure(*places) for places in itertools.product(sensors, actuators))
        for refine in (False, True):
            try:
                placement = lrbal.place(problem.system, *problem.counts, refine=refine, **problem.options)
                wrong, true = faults(problem, placement, best)
            except lrbal.ConvergenceError as error:
                wrong, true = [f"refused: {error}"], np.inf
            except Exception as error:  # nothing is wrong with the input
                wrong, true = [repr(error)], np.inf
            found.append((wrong, true / best))
    return problem.name, found


def tallied(judge, seeds, title, refined):
    """Prints what is amiss, and the counts. Returns whether the checks fail."""
    tally, start = Counter(), time.monotonic()
    with ProcessPoolExecutor() as pool:
        for seed, (name, found) in zip(seeds, pool.map(judge, seeds)):
            said = sorted({fault for wrong, _ in found for fault in wrong})
            tally["wrong"] += any(not fault.startswith("refused") for fault in said)
            tally["refused"] += any(fault.startswith("refused") for fault in said)
            for search, (_, ratio), limit in zip(("default", "refine"), found, (DEFAULT, refined)):
                tally[search] += bool(ratio <= limit)
                said += [f"{search} is {ratio:.3g} times the best"] * (not ratio <= limit)
            if said:
                print(f"{seed} ({name}): {'; '.join(said)}", flush=True)
    print(
        f"{len(seeds)} {title}: {tally['wrong']} with a wrong figure or bound, {tally['refused']} refused; the default "
        f"is within 25% of the best in {tally['default']}, and refine within {refined - 1:.0%} in {tally['refine']}; "
        f"{time.monotonic() - start:.0f} s",
        flush=True,
    )
    return bool(tally["wrong"]) or min(tally["default"], tally["refine"]) < (1 - RARELY) * len(seeds)


def main(count, first=0):
    return tallied(judged, range(first, first + count), "problems", REFINED)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
