"""Drawn problems with operating points, a failure or a budget, against an exhaustive search.

Each has the user's own candidates, apart from the disturbances and the outputs. No reference shares code with lrbal.
"""

import itertools
import sys
import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg as la
from decisions import blobs, dynamics, tallied
from dense_loops import h

import lrbal

KINDS = ("points", "failure", "budget")
AIMS = ("error", "filter", "log det", "control", "error")
FIGURES, REFINED = 0.01, 1.03


@dataclass(eq=False)
class Plant:
    """x' = A x + G w + B u, with the readings S x and the output C x."""

    A: np.ndarray
    G: np.ndarray
    C: np.ndarray
    S: np.ndarray
    B: np.ndarray
    noise: float

    @cache  # noqa: B019
    def gramian(self):
        return la.solve_continuous_lyapunov(self.A, -self.G @ h(self.G))

    @cache  # noqa: B019
    def riccati(self, places, adjoint):
        if adjoint:
            A, M, constant = self.A, self.B[:, places], h(self.C) @ self.C
        else:
            A, M, constant = h(self.A), h(self.S[list(places)]) / self.noise, self.G @ h(self.G)
        X = la.solve_continuous_are(A, M, (constant + h(constant)) / 2, np.eye(len(places)))
        if la.eigvals(A - M @ h(M) @ X).real.max() >= 0:
            raise la.LinAlgError
        return X

    def figure(self, aim, sensors, actuators=()):
        """Lower is better. For log det it is the reciprocal of the volume."""
        S, Q = self.S[list(sensors)], h(self.C) @ self.C
        if aim == "log det":
            return np.exp(-np.linalg.slogdet(S @ self.gramian() @ h(S))[1] / 2)
        if aim == "error":
            P = self.gramian()
            left = P - P @ h(S) @ la.solve(S @ P @ h(S) + self.noise**2 * np.eye(len(S)), S @ P)
            return np.sqrt(np.trace(Q @ left).real / np.trace(Q @ P).real)
        try:
            Y = self.riccati(tuple(sorted(sensors)), False)
            if aim == "filter":
                return np.sqrt(np.trace(Q @ Y).real)
            X, B = self.riccati(tuple(sorted(actuators)), True), self.B[:, list(actuators)]
        except (la.LinAlgError, ValueError):
            return np.inf
        return np.sqrt(np.trace(h(self.G) @ X @ self.G).real + np.trace(h(B) @ X @ Y @ X @ B).real)


@dataclass
class Problem:
    name: str
    aim: str
    plants: list[Plant]
    systems: list[lrbal.System]
    counts: tuple[int, int]
    options: dict
    failures: int
    prices: np.ndarray | None
    budget: float | None

    def after_failure(self, sensors):
        return [np.delete(sensors, k).tolist() for k in range(len(sensors))] if self.failures else [list(sensors)]

    def worst(self, sensors, actuators, references):
        """Of log det, for each sensor."""
        power = 1 / len(sensors) if self.aim == "log det" else 1
        figures = np.array(
            [[plant.figure(self.aim, left, actuators) for left in self.after_failure(sensors)] for plant in self.plants]
        )
        return (figures.max(axis=1) / references).max() ** power

    def sets(self):
        """Of sensors. Log det compares only as many as the budget buys."""
        every = range(len(self.plants[0].S))
        if self.budget is None:
            return list(itertools.combinations(every, self.counts[0]))
        sets = (own for k in range(self.failures, self.counts[0]) for own in itertools.combinations(every, k + 1))
        sets = [own for own in sets if self.prices[list(own)].sum() <= self.budget]
        return [own for own in sets if self.aim != "log det" or len(own) == len(sets[-1])]


def draw(kind, seed):
    """Every fourth problem also has one of the other two complications."""
    rng, aim = np.random.default_rng([26, KINDS.index(kind), seed]), AIMS[seed % len(AIMS)]
    kinds = {kind, str(rng.choice(KINDS))} if seed % 4 == 3 else {kind}
    method = rng.choice(["dense", "dense", "adi", "matrix-free"])
    is_complex, has_mass = rng.random(2) < [0.25, 0.5]
    n = 2 * int(rng.integers(7, 13) if method == "dense" else rng.integers(20, 26))
    S = blobs(rng, n, int(rng.integers(9, 17) if aim in ("error", "log det") else rng.integers(7, 11))).T
    B, noise = blobs(rng, n, 4), 10 ** rng.uniform(-1.7, 0)
    E = np.diag(rng.uniform(1, 2, n)) + 0.2 * np.eye(n, k=1) + 0.1 * np.eye(n, k=-1) if has_mass else np.eye(n)
    plants = []
    for _ in range(int(rng.integers(2, 4)) if "points" in kinds else 1):
        A = dynamics(rng, n, is_complex)[1]
        if aim in ("filter", "control") and rng.random() < 0.3:
            A = A + (rng.uniform(0.005, 0.05) - la.eigvals(A).real.max()) * np.eye(n)
        G = np.eye(n) if aim == "log det" or rng.random() < 0.3 else blobs(rng, n, 5)
        plants.append(Plant(A, G, np.eye(n) if rng.random() < 0.5 else blobs(rng, n, 4).T, S, B, noise))
    systems = [lrbal.System(E @ own.A, E @ own.G, own.C, E=E) for own in plants]
    counts = int(rng.integers(2, 5)), int(rng.integers(1, 3)) if aim == "control" else 0
    options = {"method": method, "candidates": lrbal.Candidates(S, E @ B), "failures": int("failure" in kinds)}
    options |= {"error": {"noise": noise}, "log det": {"rank": 12}}.get(aim, {"closed_loop": lrbal.LQG(V=noise**2)})
    prices = budget = None
    if "budget" in kinds:  # strong sensors tend to be dear
        prices = la.norm(S, axis=1) ** rng.uniform(0, 2) * 10 ** rng.uniform(-0.4, 0.4, len(S))
        budget, counts = max(rng.uniform(1.2, 3.5) * prices.mean(), 1.01 * np.sort(prices)[:2].sum()), (5, counts[1])
        options["sensor_constraints"] = lrbal.Constraints(costs=prices, budget=budget)
    labels = {"complex": is_complex, "E": has_mass}
    name = ", ".join([aim, *sorted(kinds), method, *(label for label, has in labels.items() if has)])
    return Problem(name, aim, plants, systems, counts, options, options["failures"], prices, budget)


def faults(problem, placement):
    """What is untrue in it."""
    aim, sensors, actuators, wrong = problem.aim, placement.sensors, placement.actuators, []

    def compare(name, reported, true):
        if not np.allclose(reported, true, rtol=FIGURES, atol=0):
            wrong.append(f"{name} is {reported}, and truly {true}")

    def reported(result):
        if aim == "log det":
            return np.exp(-result.sensor_evidence.logdet / 2)
        return result.sensor_error[-1] if aim == "error" else result.h2

    for plant, case in zip(problem.plants, placement.cases):
        compare("the figure", reported(case), plant.figure(aim, sensors, actuators))
        if problem.failures:
            lost = np.exp(-case.sensor_failure / 2) if aim == "log det" else case.sensor_failure
            compare("a failure", lost, [plant.figure(aim, left, actuators) for left in problem.after_failure(sensors)])
        if aim == "control" and len(problem.plants) > 1:
            stable = [is_stable(other, case.controller, sensors, actuators) for other in problem.plants]
            wrong += [f"it stabilises {stable}, and not {case.stabilises_cases}"] * (stable != case.stabilises_cases)
    if aim != "log det":
        compare("the worst", reported(placement), max(map(reported, placement.cases)))
    if problem.budget and problem.prices[sensors].sum() > problem.budget:
        wrong.append("the budget is exceeded")
    return wrong


def is_stable(plant, K, sensors, actuators):
    if K is None:
        return False
    loop = np.block([[plant.A, plant.B[:, actuators] @ K.C], [K.B @ plant.S[sensors], K.A]])
    return bool(la.eigvals(loop).real.max() < 0)


def judged(kind, seed):
    """The problem's name, and for the default and for `refine`: what is wrong, and the figure over the best."""
    problem, found = draw(kind, seed), []
    is_rough = problem.aim == "log det" and problem.options["method"] == "matrix-free"  # it has only the leading modes
    with warnings.catch_warnings(action="ignore"):
        references = np.ones(len(problem.plants))
        for k, system in enumerate(problem.systems if problem.aim == "log det" else ()):
            pivots = lrbal.place(system, *problem.counts, pivots=True, **problem.options).sensors
            references[k] = max(problem.plants[k].figure("log det", left) for left in problem.after_failure(pivots))
        choices = itertools.product(problem.sets(), itertools.combinations(range(4), problem.counts[1]))
        best = min(problem.worst(*places, references) for places in choices)
        for refine in (False, True):
            try:
                placement = lrbal.place(problem.systems, *problem.counts, refine=refine, **problem.options)
                wrong = [] if is_rough else faults(problem, placement)
                true = problem.worst(placement.sensors, placement.actuators, references)
            except lrbal.ConvergenceError as error:
                wrong, true = [f"refused: {error}"], np.inf
            except Exception as error:  # nothing is wrong with the input
                wrong, true = [repr(error)], np.inf
            found.append((wrong, 1.0 if true == best else true / best))
    return problem.name, found


def main(count, first=0):
    seeds = range(first, first + count)
    return max(tallied(partial(judged, kind), seeds, f"problems with {kind}", REFINED) for kind in KINDS)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
