"""A few of the drawn systems. `scripts/differential` runs as many as asked."""

import decisions
import lookalikes
import pytest
import real_problems
from decisions import DEFAULT, REFINED, judged
from families import draw
from verdicts import methods_for, verdict

import lrbal

# Those from 96 on are hard: time scales far apart, units that balancing makes worse, many resonances.
SEEDS = [*range(19), 96, 597, 906]


@pytest.mark.ranks
@pytest.mark.parametrize("seed", [*SEEDS, pytest.param(39, marks=[pytest.mark.slow, pytest.mark.plain])])
def test_every_method_matches_the_reference(seed, backend):
    case = draw(seed)
    verdicts = {method: verdict(case, seed, method, backend=backend) for method in methods_for(case)[1:]}
    assert set(verdicts.values()) == {"right"}, (case.name, verdicts)


@pytest.mark.plain
@pytest.mark.parametrize(
    ("seed", "method"), [(794, "adi"), (1190, "adi"), (1660, "adi"), (745, "matrix-free"), (1354, "matrix-free")]
)
def test_unstable_modes_that_dwarf_the_stable_ones(seed, method):
    assert verdict(draw(seed), seed, method) == "right"


@pytest.mark.plain
@pytest.mark.parametrize("seed", [1025, 1067])
def test_a_search_that_starts_decades_away_comes_nearer(seed):
    assert verdict(draw(seed), seed, "matrix-free") == "right"


@pytest.mark.plain
@pytest.mark.parametrize(("seed", "method"), [(2663, "adi"), (2663, "matrix-free"), (3447, "dense")])
def test_jordan_blocks_that_rounding_mixes_with_a_stiff_part_are_never_answered_wrongly(seed, method):
    case = draw(seed)
    assert verdict(case, seed, "auto") == "right"
    assert not verdict(case, seed, method).startswith("wrong")


@pytest.mark.ranks
@pytest.mark.plain
def test_an_algebraic_copy_in_tiny_units_is_no_penalty():
    assert verdict(draw(3650), 3650, "dense") == "right"


@pytest.mark.parametrize("seed", [315, 1171])
def test_decay_rates_over_seventeen_decades_are_never_answered_wrongly(seed):
    case = draw(seed)
    assert verdict(case, seed, "auto") == "right"
    assert not verdict(case, seed, "matrix-free").startswith("wrong")


@pytest.mark.ranks
@pytest.mark.plain
@pytest.mark.real3
@pytest.mark.parametrize("seed", range(20))
def test_decisions_match_an_exhaustive_search(seed):
    name, (default, refined) = judged(seed)
    assert default[0] == refined[0] == [] and default[1] <= DEFAULT and refined[1] <= REFINED, name


@pytest.mark.ranks
@pytest.mark.plain
@pytest.mark.real3
@pytest.mark.parametrize("seed", range(30, 54))
def test_states_that_only_look_like_boundaries(seed):
    name, has_boundary, outcome, warned = lookalikes.verdict(seed)
    assert outcome == "right" and not (has_boundary and warned), name


@pytest.mark.ranks
@pytest.mark.plain
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", real_problems.KINDS)
def test_operating_points_failures_and_budgets_match_an_exhaustive_search(kind, seed):
    name, (default, refined) = real_problems.judged(kind, seed)
    assert default[0] == refined[0] == [] and default[1] <= DEFAULT and refined[1] <= real_problems.REFINED, name


@pytest.mark.parametrize("seed", [68, 156])
def test_an_unstable_plant_whose_modes_run_out_gets_its_figures(seed):
    problem = real_problems.draw("points", seed)  # H2 differs by over 1% on three quarters of those modes
    placement = lrbal.place(problem.systems, *problem.counts, **problem.options)
    assert real_problems.faults(problem, placement) == []


def test_a_filter_with_a_gain_of_a_million_has_its_true_errors():
    problem = decisions.draw(186)
    designed = lrbal.evaluate(problem.system, [0, 5], **problem.options)
    given = lrbal.evaluate(problem.system, [0, 5], controller=designed.controller, **problem.options)
    true = problem.dense.loop(designed.controller, [0, 5], [], problem.states)
    for found in (designed, given):
        assert found.h2 == pytest.approx(true.h2, rel=1e-3)
        assert found.uncertainty == pytest.approx(true.uncertainty, rel=1e-2)
