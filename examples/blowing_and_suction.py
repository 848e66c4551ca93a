"""Stop the vortex shedding behind a cylinder by blowing and suction, from pressure taps on its wall.

    python examples/blowing_and_suction.py [FOLDER]
    scripts/with-petsc real mpiexec -n 2 python examples/blowing_and_suction.py [FOLDER]

It needs scikit-fem, whose matrices go to lrbal as they are assembled, with no row replaced.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import skfem
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from skfem.helpers import ddot, div, dot, grad, mul

import lrbal

REYNOLDS, RADIUS, FAR = 70, 0.5, 16
SLOTS = np.radians(np.arange(-130, 131, 20))  # from the rear of the cylinder
SLOT_WIDTH = np.radians(20)


class Wake(NamedTuple):
    """E x' = A x + B u, y = C x, about the steady flow."""

    A: sp.csr_array
    E: sp.csr_array
    B: np.ndarray
    C: np.ndarray
    boundary: np.ndarray
    basis: skfem.Basis


def polar_mesh(spokes, rings):
    """The spokes are closest behind the cylinder."""
    even = np.linspace(-np.pi, np.pi, spokes, endpoint=False)
    points = np.outer(np.geomspace(RADIUS, FAR, rings), np.exp(1j * (even - 0.6 * np.sin(even)))).ravel()
    inner = np.arange(spokes * (rings - 1))
    beside = inner - inner % spokes + (inner + 1) % spokes
    corners = np.array([inner, inner + spokes, beside + spokes, beside])
    return skfem.MeshQuad(np.array([points.real, points.imag]), corners)


@skfem.BilinearForm
def navier_stokes(u, p, v, q, w):
    """Linearised about the flow w.base."""
    inertia = mul(grad(u), w.base) + mul(grad(w.base), u)
    return p * div(v) + q * div(u) - dot(inertia, v) - ddot(grad(u), grad(v)) / w.reynolds


@skfem.LinearForm
def self_advection(v, q, w):
    return dot(mul(grad(w.base), w.base), v)


def linearised(basis, boundary, state, last):
    """By Newton's method from the boundary values in `state`, with the Reynolds number raised in steps."""
    for reynolds in (*[step for step in (10, 20, 40, 70) if step < last], *[last] * 5):
        base, _ = basis.interpolate(state)
        A = navier_stokes.assemble(basis, base=base, reynolds=reynolds)
        before, load = state, -self_advection.assemble(basis, base=base)
        state = skfem.solve(*skfem.condense(A, load, x=state, D=boundary))
    if abs(state - before).max() > 1e-6:
        sys.exit("the steady flow was not found; use a finer mesh")
    return sp.csr_array(A)


def wake(spokes=28, rings=17, reynolds=REYNOLDS):
    mesh = polar_mesh(spokes, rings)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()) * skfem.ElementQuad1(), intorder=4)
    velocities, pressures = basis.split_indices()
    z = basis.doflocs[0] + 1j * basis.doflocs[1]
    is_vertical = np.isin(np.arange(basis.N), velocities[1::2])

    but_outflow = mesh.facets_satisfying(lambda x: x[0] < FAR / 2, boundaries_only=True)
    boundary = np.intersect1d(basis.get_dofs(but_outflow).all(), velocities)
    on_cylinder = np.isin(np.arange(basis.N), boundary) & (abs(z) < 2 * RADIUS)
    stream = 1.0 * (np.isin(np.arange(basis.N), boundary) & ~on_cylinder & ~is_vertical)
    A = linearised(basis, boundary, stream, reynolds)
    E = sp.csr_array(skfem.BilinearForm(lambda u, p, v, q, w: dot(u, v)).assemble(basis))

    # An input that acts only on the boundary sets the values there: here the velocity through one slot.
    outward = on_cylinder * np.where(is_vertical, z.imag, z.real) / abs(z)
    B = outward[:, None] * np.maximum(1 - (np.angle(z[:, None] / np.exp(1j * SLOTS)) / SLOT_WIDTH) ** 2, 0)
    taps = pressures[abs(z[pressures]) < 1.001 * RADIUS]
    return Wake(A, E, B, 1.0 * (taps[:, None] == np.arange(basis.N)), boundary, basis)


def crosswise_at(flow, points):
    """1 for the vertical velocity at the nodes that are nearest to these points x + iy."""
    vertical = flow.basis.nodal_dofs[1]
    nearest = abs([1, 1j] @ flow.basis.doflocs[:, vertical] - np.array(points)[:, None]).argmin(axis=1)
    return 1.0 * np.isin(np.arange(flow.basis.N), vertical[nearest])


def closed_loop(flow, placement):
    """The pencil of the whole flow with the controller, in which the wall's rows say x = B u."""
    K, B, C = placement.controller, flow.B[:, placement.actuators], flow.C[placement.sensors]
    wall = sp.diags_array(1.0 * np.isin(np.arange(len(B)), flow.boundary))
    inside = sp.eye_array(len(B)) - wall
    A = sp.block_array([[inside @ flow.A - wall, sp.csr_array(B @ K.C)], [sp.csr_array(K.B @ C), K.A]], format="csc")
    return A, sp.block_diag([inside @ flow.E, np.eye(len(K.A))], format="csc")


def growth(A, E, frequencies=(0, 0.4, 0.8, 1.5)):
    """The largest real part among the eigenvalues around these frequencies, by shift and invert."""
    found = []
    for shift in 0.1 + 1j * np.array(frequencies):
        solve = sla.factorized(sp.csc_array(A - shift * E))
        inverse = sla.LinearOperator(A.shape, lambda x: solve(E @ x), dtype=complex)
        found += list(shift + 1 / sla.eigs(inverse, 4, v0=np.ones(A.shape[0]), tol=1e-8, return_eigenvectors=False))
    return max(np.real(found))


def main(folder=".", spokes=28, rings=17):
    flow = wake(spokes, rings)
    system = lrbal.System(flow.A, flow.B, flow.C, E=flow.E, boundary=flow.boundary, coords=flow.basis.doflocs.T)
    gusts, shedding = crosswise_at(flow, [-2 - 0.5j, -2 + 0.5j]) / 100, crosswise_at(flow, [2, 4, 6])
    placement = lrbal.place(system, 2, 2, closed_loop=lrbal.LQG(W=gusts, Q=shedding, R=10, V=0.1))
    lrbal.save(placement, folder)
    checked = growth(*closed_loop(flow, placement))
    if system.rows.start == 0:
        print(f"{system.n} states; the shedding grows at the rate {placement.unstable.real.max():.4f}")
        for kind, (x, y) in (("taps", placement.sensor_coords.T), ("slots", placement.actuator_coords.T)):
            print(f"{kind} at {np.degrees(np.arctan2(y, x)).round()} degrees from the rear")
        print(f"with a controller of {placement.controller_states} states, H2 is {placement.h2:.4g}")
        print(f"the loop's slowest mode has the rate {placement.closed_loop_growth:.4f}, and by ARPACK {checked:.4f}")
        draw(flow, placement).savefig(Path(folder, "blowing_and_suction.png"), dpi=130)
    return placement, checked


def draw(flow, placement):
    """The places over the vertical velocity of the unstable mode."""
    inner = np.setdiff1d(np.arange(flow.basis.N), flow.boundary)
    A, E, mode = flow.A[inner][:, inner], flow.E[inner][:, inner], np.zeros(flow.basis.N)
    solve = sla.factorized(sp.csc_array(A - 1.001 * placement.unstable[0] * E))
    mode[inner] = solve(E @ solve(E @ np.cos(inner))).real
    mesh, values = flow.basis.mesh.to_meshtri(), mode[flow.basis.nodal_dofs[1]]
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (left, right, top) in zip(figure.subplots(1, 2, width_ratios=(1, 2.6)), [(-1, 1, 1), (-2, 13.6, 3)]):
        axes.tricontourf(*mesh.p, mesh.t.T, values, np.linspace(-1, 1, 20) * abs(values).max(), cmap="PuOr")
        axes.add_patch(Circle((0, 0), RADIUS, color="0.7"))
        axes.plot(*placement.sensor_coords.T, "x", color="red", ms=9, mew=2, label="pressure taps")
        axes.plot(*placement.actuator_coords.T, "o", color="blue", mfc="none", ms=9, mew=2, label="slots")
        axes.set(aspect="equal", xlim=(left, right), ylim=(-top, top))
    axes.legend(loc="upper left")
    axes.set_title("Taps and slots, over the vertical velocity of the unstable mode")
    return figure


if __name__ == "__main__":
    main(*sys.argv[1:2])
