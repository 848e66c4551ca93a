"""What each rank holds, in real processes."""

import pytest
from processes import finish
from support import ROOT, same_hsv

pytestmark = pytest.mark.launches


MANY_SOLVES = """
import sys
sys.path.insert(0, sys.argv[1])
import lrbal, support
from mpi4py import MPI
sizes = []
for k in range(200):
    comm = MPI.COMM_WORLD.Dup()
    lrbal.place(lrbal.System(*support.convection(10, 9, k % 2)[:3], comm=comm).shifted(2), 2, 2, method="adi")
    comm.Free()
    sizes.append(int(open("/proc/self/statm").read().split()[1]) * 4096)
if growth := MPI.COMM_WORLD.gather(max(sizes[-20:]) - max(sizes[40:60])):
    print(max(growth))
"""


def test_memory_is_flat_over_200_solves(mpi):
    status, out, err = finish(mpi(2, "-c", MANY_SOLVES, ROOT / "tests"), 280)
    assert status == 0, err
    assert int(out) < 2e6


LARGEST_ARRAYS = """
import sys, tracemalloc
import mpi4py.MPI, slepc4py.SLEPc, lrbal
peaks = []
for ny in (36, 72):  # their difference leaves out the small matrices, which every rank holds
    tracemalloc.start()
    system = lrbal.models.ginzburg_landau_2d(120, ny, inputs=1, outputs=1)
    found = lrbal.place(system, 3, 3, candidates="states", backend="petsc")
    peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
if growth := system.comm.gather(peaks[1] - peaks[0]):
    print(max(growth), *found.balancing.hsv[:3])
"""


def test_four_ranks_each_hold_a_quarter(mpi):
    runs = [finish(mpi(ranks, "-c", LARGEST_ARRAYS)) for ranks in (1, 4)]
    assert [status for status, _, _ in runs] == [0, 0], runs
    (alone, *expected), (shared, *hsv) = (map(float, out.split()) for _, out, _ in runs)
    same_hsv(hsv, expected, 3)
    assert shared < 0.3 * alone
