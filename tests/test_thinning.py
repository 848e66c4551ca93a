"""The runs under MPI leave out cases, but no method."""

import thinning


def test_a_method_in_the_middle_is_kept():
    cases = [{"method": method, "dt": dt} for method in ("dense", "adi", "matrix-free") for dt in (None, 1)]
    assert thinning.kept(cases) == {0, 2, 5}
    assert thinning.kept([{"options": {"method": method}} for method in ("dense", "adi", "dense")]) == {0, 1, 2}
    assert thinning.kept([{"size": size} for size in range(5)]) == {0, 4}
