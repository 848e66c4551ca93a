"""Check the H2 norm of a controlled cylinder wake by simulating the full closed loop.

    python scripts/benchmarks/wake_loop.py WAKE.mat

WAKE.mat has A, E, coords and pressure, with the two velocities of a node next to each other. Three forces upstream of
the cylinder are the disturbances. Two sensors and two actuators are chosen among the velocities behind it.
"""

import sys
import time

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import lrbal

NOISE, PRICE = 1e-2, 1.0
DISTURBED = (-2.5 - 0.8j, -2.5 + 0.1j, -2.5 + 0.9j)
FIRST_STEP, LONGEST_STEP, STEPS_OF_A_LENGTH = 1e-4, 0.1, 40
LEFT = 1e-6  # of the largest power of the cost: where the simulation ends


def sideways(wake, centres):
    """Forces, each a Gaussian around a point x + iy."""
    x, y = wake["coords"].T
    is_sideways = (np.arange(len(x)) % 2 == 1) & ~wake["pressure"].ravel().astype(bool)
    shapes = [is_sideways * np.exp(-(abs(x + 1j * y - centre) ** 2) / 0.25) for centre in centres]
    return wake["E"] @ np.column_stack(shapes)


def simulated_h2(A, E, F, placement):
    """From the impulse responses to each disturbance and to each sensor's noise, by the trapezoidal rule."""
    n, K, identity = A.shape[0], placement.controller, sp.eye_array(A.shape[0], format="csc")
    B, C = identity[:, placement.actuators], identity[:, placement.sensors].T
    loop = sp.block_array([[A, B @ sp.csr_array(K.C)], [sp.csr_array(K.B) @ C, K.A]], format="csc")
    mass = sp.block_diag([E, sp.eye_array(len(K.A))], format="csc")
    cost = sp.block_diag([E, PRICE * K.C.T @ K.C], format="csr")
    impulses = sp.block_diag([F, np.sqrt(NOISE) * K.B]).toarray()
    assert len(impulses) == n + len(K.A)
    states = sla.splu(mass - 1e-3 * FIRST_STEP * loop).solve(impulses)  # which meets the constraint
    energy, peak, step, factor = 0.0, 0.0, FIRST_STEP / 4, None
    while True:
        if step < LONGEST_STEP:
            step = min(4 * step, LONGEST_STEP)
            factor = sla.splu(mass - step / 2 * loop)
        for _ in range(STEPS_OF_A_LENGTH):
            middle = factor.solve(mass @ states)
            power = np.vdot(middle, cost @ middle)
            states, energy, peak = 2 * middle - states, energy + step * power, max(peak, power)
        if not LEFT * peak < power < 1e100:
            return np.sqrt(energy)


def placed(wake):
    x, y = wake["coords"].T
    behind = lrbal.Constraints(allowed=(x > 0) & (x < 6) & (abs(y) < 2) & ~wake["pressure"].ravel().astype(bool))
    rules = {"candidates": "states", "sensor_constraints": behind, "actuator_constraints": behind}
    system = lrbal.System(wake["A"], sideways(wake, DISTURBED), E=wake["E"], coords=wake["coords"])
    return lrbal.place(system, 2, 2, closed_loop=lrbal.LQG(Q=wake["E"], V=NOISE, R=PRICE), **rules)


def main(path):
    wake, start = scipy.io.loadmat(path, spmatrix=False), time.perf_counter()
    A, E, F, placement = wake["A"], wake["E"], sideways(wake, DISTURBED), placed(wake)
    print(
        f"{A.shape[0]} states, {time.perf_counter() - start:.0f} s: {placement}, {placement.controller_states} states"
    )
    print(f"growth {placement.closed_loop_growth:.4g}, sensitivity peak {placement.sensitivity_peak:.3g}")
    simulated = simulated_h2(A, E, F, placement)
    print(f"H2: reported {placement.h2:.5g}, simulated {simulated:.5g}")
    return not abs(placement.h2 / simulated - 1) <= 0.02


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
