"""Ten sensors on a clamped steel plate, beside those of Kammer's effective independence.

python examples/plate_sensors.py PLATE [FOLDER]

PLATE is a folder with the plate.sti, .mas, .dof and .inp that CalculiX wrote. FOLDER gets lrbal's results.

Effective independence wants to tell given mode shapes apart, however weakly they respond. lrbal wants to see the
response, and so weighs each shape by it. Each measure below is what one of them aims at.
"""

import sys

import numpy as np
from scipy.sparse.linalg import eigsh

import lrbal


def effective_independence(shapes, count):
    """Drop the rows that add least to the independence of the columns, until `count` are left (Kammer 1991)."""
    left = np.arange(len(shapes))
    while len(left) > count:
        leverage = np.sum(np.linalg.qr(shapes[left])[0] ** 2, axis=1)
        at_once = max((len(left) - count) // 200, 1)  # the last few hundred go one by one
        left = np.delete(left, np.argsort(leverage)[:at_once])
    return left


def largest_mac(rows):
    """The modal assurance criterion of the two shapes that these rows confuse most."""
    unit = rows / np.linalg.norm(rows, axis=0)
    return float(np.triu((unit.T @ unit) ** 2, 1).max())


def main(path, folder=None, count=10):
    plate = lrbal.load(path, rayleigh=(2, 1e-5))
    n = plate.n // 2
    M, K = plate.E[n:, n:], -plate.A[n:, :n]
    squares, shapes = eigsh(K, count, M, sigma=0, v0=np.ones(n))
    balancing = lrbal.balance(plate, 2 * count)
    placement = lrbal.place(balancing, count, rank=2 * count)
    if folder is not None:
        lrbal.save(placement, folder)
    choices = {
        "lrbal": placement.sensors,
        "lrbal, refined": lrbal.place(balancing, count, rank=2 * count, refine=True).sensors,
        "lrbal, from the shapes": lrbal.place(lrbal.System.modal(shapes, np.sqrt(squares), 0.01), count).sensors,
        "effective independence": effective_independence(shapes, count),
    }
    print(f"{'':24}{'log det, response':>20}{'log det, shapes':>18}{'largest MAC':>14}")
    table = {}
    for name, sensors in choices.items():
        response = lrbal.evaluate(balancing, sensors, rank=2 * count).sensor_evidence.logdet
        table[name] = response, 2 * np.linalg.slogdet(shapes[sensors])[1], largest_mac(shapes[sensors])
        print("{:24}{:20.2f}{:18.2f}{:14.3f}".format(name, *table[name]))
    return table


if __name__ == "__main__":
    main(*sys.argv[1:3] or sys.exit(__doc__))
