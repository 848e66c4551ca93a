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
    }
    if isinstance(result, Placed):
        for kind, places in zip(KINDS, result.places):
            if places.evidence is not None:
                facts |= {kind: places.indices, f"{kind[:-1]}_logdet": places.evidence.logdet}
                extras = {"coords": places.coords, "labels": places.labels, "evidence": asdict(places.evidence)}
                if places.numbers[-1] < len(places.indices):
                    extras["probes"] = places.numbers
                facts |= {f"{kind[:-1]}_{name}": value for name, value in extras.items() if value is not None}
        if result.explained is not None:
            errors = result.explained.estimator.errors
            facts |= {"sensor_explained": 1 - errors**2, "sensor_one_more": result.explained.one_more}
            if result.explained.with_noise:
                facts["sensor_error"] = errors
        if (loop := result.loop) is not None:
            facts |= {"h2": loop.h2, "h2_curve": loop.h2_curve, "stabilises": loop.controller is not None}
            if loop.h2_without_fine_scales is not None:
                facts["h2_without_fine_scales"] = loop.h2_without_fine_scales
    return plain(facts)


def plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
