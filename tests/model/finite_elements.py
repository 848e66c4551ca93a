"""A heat problem, a cavity and a channel from scikit-fem, and the styles in which codes write their boundaries."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import ddot, div, dot, grad


@dataclass(frozen=True)
class Assembled:
    """M x' + K x = B u, y = C x, before any boundary condition."""

    K: sp.csr_array
    M: sp.csr_array
    B: np.ndarray
    C: np.ndarray
    wall: np.ndarray
    pressure: np.ndarray


def mesh(cells):
    """Graded, so that no two places tie."""
    x = np.linspace(0, 1, cells + 1)
    return skfem.MeshTri.init_tensor(1.3 * x**1.2, x**0.9)


def bumps(basis, M, wall, centres):
    shapes = [np.exp(-20 * ((basis.doflocs.T - centre) ** 2).sum(axis=1)) for centre in centres]
    return M @ np.column_stack(shapes) * ~wall[:, None]


@cache
def heat(wind=0.0):
    basis = skfem.Basis(mesh(11), skfem.ElementTriP1())
    K = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)) + wind * grad(u)[0] * v).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    wall = np.isin(np.arange(basis.N), basis.get_dofs().all())
    B, C = bumps(basis, M, wall, [(0.3, 0.3), (0.9, 0.2)]), bumps(basis, M, wall, [(1, 0.7), (0.2, 0.6)])
    return Assembled(sp.csr_array(K), sp.csr_array(M), B, C.T, wall, np.zeros_like(wall))


@cache
def cavity(stabilised=False, outflow=False):
    """Taylor-Hood elements, or equal orders with Brezzi and Pitkäranta's term."""
    grid = mesh(7 if stabilised else 4)
    element = skfem.ElementTriP1() if stabilised else skfem.ElementTriP2()
    velocity = skfem.Basis(grid, skfem.ElementVector(element))
    pressure = velocity.with_element(skfem.ElementTriP1())
    L = skfem.BilinearForm(lambda u, v, _: 0.1 * ddot(grad(u), grad(v))).assemble(velocity)
    M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
    G = skfem.BilinearForm(lambda u, q, _: -div(u) * q).assemble(velocity, pressure)
    S = skfem.BilinearForm(lambda p, q, w: -(w.h**2) * dot(grad(p), grad(q))).assemble(pressure)
    facets = grid.facets_satisfying(lambda x: x[0] < (1.299 if outflow else 2), boundaries_only=True)
    wall = np.isin(np.arange(velocity.N), velocity.get_dofs(facets).all())
    B, C = bumps(velocity, M, wall, [(0.3, 0.3), (0.9, 0.2)]), bumps(velocity, M, wall, [(1, 0.7), (0.2, 0.6)])
    padding = ((0, pressure.N), (0, 0))
    return Assembled(
        sp.block_array([[L, G.T], [G, S * stabilised]], format="csr"),
        sp.csr_array(sp.block_diag([M, sp.csr_array(S.shape)])),
        np.pad(B, padding),
        np.pad(C, padding).T,
        np.pad(wall, padding[0]),
        np.arange(velocity.N + pressure.N) >= velocity.N,
    )


@cache
def channel(element="Taylor-Hood", enclosed=False, compressibility=0.0, cells=(6, 3)):
    """Linearised about Poiseuille flow. B blows through the lower wall, with no net flux, and C reads velocities."""
    is_equal = element != "Taylor-Hood"
    nx, ny = np.multiply(cells, 1 + is_equal)
    grid = skfem.MeshTri.init_tensor(3 * np.linspace(0, 1, nx + 1) ** 1.1, np.linspace(-1, 1, ny + 1))
    velocity = skfem.ElementVector(skfem.ElementTriP1() if is_equal else skfem.ElementTriP2())
    basis, tau = skfem.Basis(grid, velocity * skfem.ElementTriP1(), intorder=4), 0.05 * (element == "PSPG")

    def carried(u, w):
        return (1 - w.x[1] ** 2) * grad(u)[:, 0]

    def forces(u, p, v, q, w):
        inertia = carried(u, w) + np.array([-2 * w.x[1] * u[1], 0 * u[1]])
        galerkin = ddot(grad(u), grad(v)) / 20 + dot(inertia, v) - p * div(v) + q * div(u) + compressibility * p * q
        return galerkin + tau * dot(inertia + grad(p), carried(v, w) + grad(q))

    K = skfem.BilinearForm(forces).assemble(basis)
    M = skfem.BilinearForm(lambda u, p, v, q, w: dot(u, v + tau * (carried(v, w) + grad(q)))).assemble(basis)
    pressure = np.isin(np.arange(basis.N), basis.split_indices()[1])
    facets = grid.facets_satisfying(lambda x: x[0] < 3 - 1e-9 + enclosed, boundaries_only=True)
    wall = np.isin(np.arange(basis.N), basis.get_dofs(facets).all()) & ~pressure
    x, y = basis.doflocs
    vertical = ~pressure & np.isin(np.arange(basis.N), basis.split_indices()[0][1::2])
    slots = np.column_stack([vertical * (y == -1) * np.maximum(0.4 - abs(x - at), 0) for at in (0.7, 1.3, 1.8, 2.4)])
    slots /= abs(pressure @ K @ slots)
    C = np.array([~wall * vertical * np.exp(-6 * ((x - at) ** 2 + (y + 0.3) ** 2)) for at in (1.2, 2, 2.6)])
    return Assembled(sp.csr_array(K), sp.csr_array(M), np.diff(slots), C, wall, pressure)


def with_rows_replaced(model, held, columns, mass, diagonal):
    """A and E. `mass` and `diagonal` are their entries for the held states: numbers, or "kept"."""
    inner = sp.diags_array(1.0 * ~held)

    def replaced(M, value):
        entries = M.diagonal() if value == "kept" else value
        return sp.csr_array(inner @ (M @ inner if columns else M) + sp.diags_array(entries * 1.0 * held))

    return replaced(-model.K, diagonal), replaced(model.M, mass)


def with_penalty(model, held, penalty, in_mass=False):
    added = sp.diags_array(penalty * held)
    return -model.K - added, model.M + in_mass * added
