"""A result as plain JSON values."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from lrbal._balancing.reduced_plant import ReducedPlant
from lrbal._selection.places import KINDS, Placed


def summary(result: ReducedPlant | Placed) -> dict[str, Any]:
    """What is not finite becomes null."""
    plant = result.plant if isinstance(result, Placed) else result
    facts: dict[str, Any] = {
        "hsv": plant.hsv,
        "rank": plant.rank,
        "method": plant.origin.method,
        "backend": plant.origin.backend,
        "ranks": plant.states.comm.size,
        "unstable": [[value.real, value.imag] for value in result.unstable],
        "error_bound": plant.error_bound,
        "assumptions": plant.assumptions,
    }
    if isinstance(result, Placed):
        for kind, places in zip(KINDS, result.places):
            if places.evidence is not None:
                facts |= {kind: places.indices, f"{kind[:-1]}_logdet": places.evidence.logdet}
                extras = {"coords": places.coords, "labels": places.labels, "evidence": asdict(places.evidence)}
                if places.numbers[-1] < len(places.indices):
                    extras["probes"] = places.numbers
                facts |= {f"{kind[:-1]}_{name}": value for name, value in extras.items() if value is not None}
        facts |= _of_estimate(result) | _of_loop(result)
        seen = result.vibrations
        further: dict[str, Any] = {"sensor_failure": result.failure, "frequencies": seen and seen.frequencies}
        further["sensor_mac"] = seen.mac if seen and len(seen.shapes) else None
        further["cases"] = [summary(case) for case in result.cases] or None
        facts |= {key: value for key, value in further.items() if value is not None}
    elif (frequencies := plant.frequencies) is not None:
        facts["frequencies"] = frequencies
    return plain(facts)


def _of_estimate(placed: Placed) -> dict[str, Any]:
    facts: dict[str, Any] = {"sensor_error": placed.errors}
    if (explained := placed.explained) is not None:
        facts |= {
            "sensor_explained": 1 - explained.estimator.errors**2,
            "sensor_one_more": explained.one_more,
            "sensor_error_bound": explained.bound,
            "sensor_error_held_out": explained.held_out,
        }
    return {key: value for key, value in facts.items() if value is not None}


def _of_loop(placed: Placed) -> dict[str, Any]:
    if (loop := placed.loop) is None:
        return {}
    facts = {"h2": loop.h2, "h2_curve": loop.h2_curve, "stabilises": loop.controller is not None}
    facts |= {"h2_bound": loop.bound, "closed_loop_growth": loop.growth, "sensitivity_peak": loop.sensitivity_peak}
    facts["controller_states"] = None if loop.controller is None else len(loop.controller.A)
    facts["h2_full_order"] = loop.h2_full_order
    seldom: dict[str, Any] = {"h2_without_fine_scales": loop.h2_without_fine_scales, "h2_of_pivots": loop.h2_of_pivots}
    seldom["stabilises_cases"] = loop.stabilises_cases
    return facts | {key: value for key, value in seldom.items() if value is not None}


def plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
