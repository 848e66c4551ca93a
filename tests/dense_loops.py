"""Estimates, filters and closed loops of a plain dense system, by SciPy's solvers and by quadrature."""

import numpy as np
import scipy.linalg as la
from scipy.integrate import quad_vec


def h(M):
    return np.conj(M).T


def covariance(A, noise, dt):
    A, G = (M.astype(np.result_type(A, noise)) for M in (A, noise @ h(noise)))
    return la.solve_discrete_lyapunov(A, G) if dt else la.solve_continuous_lyapunov(A, -G)


def root(G):
    values, V = la.eigh((G + h(G)) / 2)
    return V * np.sqrt(np.maximum(values, 0))


class Dense:
    """x' = A x + B u + G w, y = C x + D u + fed w + v. Unless they are changed, the disturbances act as inputs do.

    With a `period`, V is the variance of a reading. That is taken before the inputs change, and has the mean of what
    the disturbances have fed through since the last.
    """

    def __init__(self, A, B, C, D=None, dt=None, V=1.0, R=1.0, band=None):
        self.A, self.B, self.C, self.dt, self.V, self.R, self.band = A, B, C, dt, V, R, band
        self.D = np.zeros((len(C), B.shape[1])) if D is None else D
        self.G, self.fed, self.Q, self.period, self._known = B, self.D, h(C) @ C, None, {}

    def _once(self, key, make):
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def _joint(self):
        """The covariance of the state and the outputs. White noise that passes through D has none, and is left out."""
        A, B, C, D, dt, n = self.A, self.B, self.C, self.D, self.dt, len(self.A)
        reads = np.vstack([np.eye(n), C])
        if self.band is None:
            return reads @ covariance(A, B, dt) @ h(reads) + (la.block_diag(np.zeros((n, n)), D @ h(D)) if dt else 0)

        def density(omega):
            X = reads @ la.solve((np.exp(1j * omega * dt) if dt else 1j * omega) * np.eye(n) - A, B)
            X[n:] += D
            return X @ h(X) * (dt or 1) / (2 * np.pi)

        return quad_vec(lambda omega: density(omega) + density(-omega), *self.band, epsrel=1e-9)[0]

    def _gain(self, sensors):
        P, at = self._once("joint", self._joint), len(self.A) + np.array(sensors)
        return P, at, h(la.solve(P[np.ix_(at, at)] + self.V * np.eye(len(at)), P[at]))

    def uncertainty(self, sensors, gain=None):
        """At each state, with that gain from the readings, or with the best."""
        P, at, best = self._gain(sensors)
        gain, missed = best[: len(self.A)] if gain is None else gain, np.eye(len(P), dtype=complex)[: len(self.A)]
        missed[:, at] -= gain
        return np.sqrt(abs(np.diag(missed @ P @ h(missed) + self.V * gain @ h(gain))))

    def error(self, sensors):
        (P, at, gain), outputs = self._gain(sensors), slice(len(self.A), None)
        return np.sqrt(np.trace((P - gain @ P[at])[outputs, outputs]).real / np.trace(P[outputs, outputs]).real)

    def _timed(self):
        """A, B, C, G, fed and Q. If it is sampled, the means of the disturbances are further states."""
        A, G, T, n, m = self.A, self.G, self.period, len(self.A), self.G.shape[1]
        if T is None:
            return A, self.B, self.C, G, self.fed, self.Q
        step, P = la.expm(A * T), covariance(A, G, None)
        held, W = la.solve(A, step - np.eye(n)), P - step @ P @ h(step)
        joint = root(np.block([[W, held @ G / T], [h(held @ G) / T, np.eye(m) / T]]))
        A, Q = (la.block_diag(M, np.zeros((m, m))) for M in (step, self.Q))
        B, C = np.pad(held @ self.B, ((0, m), (0, 0))), np.hstack([self.C, self.fed])
        return A, B, C, joint, np.zeros((len(C), n + m)), Q

    def _riccati(self, A, B, Q, R, S):
        """The solution, the gain, and the price that the gain is weighed with."""
        dt, Q = self.dt or self.period, (Q + h(Q)) / 2
        X = (la.solve_discrete_are if dt else la.solve_continuous_are)(A, B, Q, (R + h(R)) / 2, s=S)
        price = R + h(B) @ X @ B if dt else R
        return X, la.solve(price, (h(B) @ X @ A if dt else h(B) @ X) + h(S)), price

    def h2(self, sensors, actuators):
        """Of the best controller."""
        A, B, C, G, fed, Q = self._once("timed", self._timed)
        s, a, total, weight = list(sensors), list(actuators), 0, Q
        try:
            if a:
                terms = A, B[:, a], Q, self.R * np.eye(len(a)), 0 * B[:, a]
                X, F, price = self._once(("X", *a), lambda: self._riccati(*terms))
                total, weight = np.trace(h(G) @ X @ G), h(F) @ price @ F
            if s:
                terms = h(A), h(C[s]), G @ h(G), self.V * np.eye(len(s)) + fed[s] @ h(fed[s]), G @ h(fed[s])
                Y, _, price = self._once(("Y", *s), lambda: self._riccati(*terms))
                total += np.trace(weight @ (Y - Y @ h(C[s]) @ la.solve(price, C[s] @ Y) if self.period else Y))
        except (la.LinAlgError, ValueError):
            return np.inf
        return np.sqrt(total.real) if total.real > 0 else np.inf

    def loop(self, K, sensors, actuators, states=None):
        """`states` takes those that a filter gives, or a gain takes, to these."""
        return Loop(self, K, list(sensors), list(actuators), np.eye(len(self.A)) if states is None else states)


class Loop:
    def __init__(self, plant, K, s, a, states):
        A, B, C, G, fed, Q = plant._once("timed", plant._timed)
        n, self.dt = len(plant.A), plant.dt or plant.period
        B, C, D, fed, (Ak, Bk, Ck, Dk) = B[:, a], C[s], plant.D[np.ix_(s, a)], fed[s], K
        if plant.period:  # the inputs of the last period are further states
            A, Q = (la.block_diag(M, np.zeros((len(a),) * 2)) for M in (A, Q))
            B, C, D, G = np.vstack([B, np.eye(len(a))]), np.hstack([C, D]), 0 * D, np.pad(G, ((0, len(a)), (0, 0)))
        own, V = np.eye(len(A))[:n], np.sqrt(plant.V)
        if not s:
            C, D, fed, V, Bk, Dk = own, np.zeros((n, len(a))), np.zeros((n, G.shape[1])), 0, Bk[:, :n], Dk @ h(states)
        if not a:
            estimate, Ck, Dk = (states @ Ck, states @ Dk), Ck[:0], Dk[:0]
        self.parts = (A, B, C, D), (Ak, Bk, Ck, Dk)
        # Rows over the plant's state, the controller's, the disturbances and the noise.
        y = la.solve(np.eye(len(C)) - D @ Dk, np.hstack([C, D @ Ck, fed, V * np.eye(len(C))]))
        x, xi, w, _ = np.split(np.eye(y.shape[1]), np.cumsum([len(A), len(Ak), G.shape[1]]))
        u, size = Ck @ xi + Dk @ y, len(A) + len(Ak)
        step = np.vstack([A @ x + B @ u + G @ w, Ak @ xi + Bk @ y])
        values = la.eigvals(step[:, :size])
        self.values = np.log(values[values != 0] + 0j) / self.dt if self.dt else values
        self.growth = self.values.real.max()
        z = own @ x - (0 if a else estimate[0] @ xi + estimate[1] @ y)
        # A filter's plant may be unstable, as long as nothing of that shows in its error.
        T, U, unstable = la.schur(step[:, :size] + 0j, sort="ouc" if self.dt else "rhp")
        growing, stable = U[:, :unstable], U[:, unstable:]
        P = stable @ covariance(T[unstable:, unstable:], h(stable) @ step[:, size:], self.dt) @ h(stable)
        P = la.block_diag(P, np.eye(len(y.T) - size) * bool(self.dt))
        missed = z @ P @ h(z)
        if not a and la.norm(Ak) > 1e4 * la.norm(A):  # such gains leave no digits of that difference
            missed = self._missed_by_quadrature(G, fed, V, own, estimate)
        self.uncertainty = np.sqrt(abs(np.diag(missed)))
        self.h2 = np.sqrt((np.trace(plant.Q @ missed) + plant.R * np.trace(u @ P @ h(u))).real)
        is_seen = la.norm(z[:, :size] @ growing) > 1e-6 * max(la.norm(z), 1)
        self.h2 = np.inf if is_seen or (a and self.growth >= 0) else self.h2

    def _missed_by_quadrature(self, G, fed, V, own, estimate):
        (A, _, C, _), (Ak, Bk, _, _) = self.parts

        def density(angle):
            s, weight = (np.exp(2j * angle), 2) if self.dt else (1j * np.tan(angle), np.cos(angle) ** -2)
            X, F = (
                la.solve(s * np.eye(len(A)) - A, G),
                estimate[0] @ np.linalg.solve(s * np.eye(len(Ak)) - Ak, Bk) + estimate[1],
            )
            missed = np.hstack([own @ X - F @ (C @ X + fed), V * F])
            return missed @ h(missed) * weight / (2 * np.pi)

        return quad_vec(density, -np.pi / 2, np.pi / 2, epsrel=1e-9, limit=200)[0]

    def sensitivity_peak(self):
        """On a fine grid of frequencies."""
        highest = np.pi / self.dt if self.dt else 100 * abs(self.values).max()
        grid = np.geomspace(abs(self.values).min() / 100, highest, 1500)
        sharp = self.values.imag + np.linspace(-2, 2, 9)[:, None] * self.values.real
        omega = np.r_[grid, -grid, sharp.ravel()]
        points = np.exp(1j * omega * self.dt) if self.dt else 1j * omega

        def response(A, B, C, D):
            T, U = la.schur(A + 0j, output="complex")
            X, right = np.zeros((len(A), len(points), B.shape[1]), complex), h(U) @ B
            for i in reversed(range(len(A))):
                X[i] = (right[i] + np.tensordot(T[i, i + 1 :], X[i + 1 :], 1)) / (points - T[i, i])[:, None]
            return np.einsum("ij,jpk->pik", C @ U, X) + D

        G, K = (response(*part) for part in self.parts)
        return 1 / np.linalg.svd(np.eye(G.shape[1]) - G @ K, compute_uv=False)[:, -1].min()
