"""The paper's two figures for random systems: all choices of 7 sensors from 25, and violins for n = 100.

python examples/random_systems.py [FOLDER]
"""

import itertools
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_lyapunov

import lrbal


def gramians(system):
    """C P C* and B* Q B, from SciPy."""
    A, B, C = system.A.toarray(), system.B, system.C
    return C @ solve_discrete_lyapunov(A, B @ B.T) @ C.T, B.T @ solve_discrete_lyapunov(A.T, C.T @ C) @ B


def log_determinants(W, subsets):
    subsets = np.atleast_2d(subsets)
    return np.linalg.slogdet(W[subsets[:, :, None], subsets[:, None, :]])[1]


def histogram(folder, n=25, count=7):
    system = lrbal.models.random(n)
    W, subsets = gramians(system)[0], np.array(list(itertools.combinations(range(n), count)))
    chosen = {
        name: lrbal.place(system, count, refine=name == "refined").sensor_evidence for name in ("pivots", "refined")
    }
    values = {"logdet": log_determinants(W, subsets), "trace": np.diag(W)[subsets].sum(axis=1)}
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    for axes, measure in zip(figure.subplots(1, 2), values):
        axes.hist(values[measure], bins=100, label=f"all {len(subsets):,} choices")
        for (name, evidence), style in zip(chosen.items(), ("r-", "k--")):
            axes.plot([getattr(evidence, measure)] * 2, [0, 1], style, transform=axes.get_xaxis_transform(), label=name)
        axes.set_xlabel(f"{measure} of Ĉ P Ĉ*")
    figure.axes[0].legend(frameon=False)
    figure.savefig(Path(folder, "random_histogram.png"))
    shares = {name: np.mean(values["logdet"] <= evidence.logdet + 1e-9) for name, evidence in chosen.items()}
    print(*(f"{name}: as good as {share:.3%} of all choices" for name, share in shares.items()), sep="\n")
    return shares


def violins(folder, n=100, counts=range(2, 21, 2)):
    system, rng = lrbal.models.random(n), np.random.default_rng(0)
    balancing, W = lrbal.balance(system, max(counts)), gramians(system)
    placements = [lrbal.place(balancing, k, k) for k in counts]
    figure, margins = Figure(figsize=(10, 3.8), layout="constrained"), []
    for axes, gramian, kind in zip(figure.subplots(1, 2), W, ("sensor", "actuator")):
        random = np.array([log_determinants(gramian, [rng.permutation(n)[:k] for _ in range(200)]) for k in counts])
        medians = np.median(random, axis=1)
        margins.append([getattr(p, f"{kind}_evidence").logdet for p in placements] - medians)
        axes.violinplot(random.T - medians, list(counts), widths=1.5, showextrema=False)
        axes.plot(counts, margins[-1], "ro", label="pivots")
        axes.set(xlabel=f"{kind}s, and modes", ylabel="log det above the random median", xticks=counts)
    figure.axes[0].legend(frameon=False)
    figure.savefig(Path(folder, "random_violins.png"))
    return np.array(margins)


if __name__ == "__main__":
    folder = Path(*sys.argv[1:2])
    folder.mkdir(parents=True, exist_ok=True)
    histogram(folder)
    violins(folder)
