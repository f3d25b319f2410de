"""The model that a batch of a study's points stands for.

A study gives either a user's own model, or a short form: the settings of a driven gate, or those
of a device that stores a state. Each short form is written out here as a model whose parameters
are the settings, so that all studies go to the same solvers.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from cmm.calculations.points import Arrays, Batch, Point, SettingValue, parameter_key, plain_name
from cmm.model.model import Model, system_of, unused_parameters
from cmm.model.reader import among, batches
from cmm.model.recovery import Recovery
from cmm.solvers.exact.effort import Effort
from cmm.solvers.exact.routes import statistics_at

# No ensemble estimates these, so their names need no ending `_exact`.
_ALWAYS_EXACT = ("z_unc", "z_corr", "z_joint_unc", "z_joint_corr", "series_error", "route")
# Each frequency noise as an imperfection. With γ = 1/T₂* − 1/(2T₁), ⟨a⟩ falls to 1/e at T₂*.
_NOISES = {
    "white": {"dephasing": "gamma"},
    "static": {"detuning_spread": "sqrt(2*gamma*(gamma + 0.5))"},
}
_MODE_KEYS = ("eta", "n_th", "squeezing_db", "readout_eta")  # settings that are keys of the mode


@dataclass(frozen=True)
class ModelBatch:
    """One model, with a value of some of its parameters for each point (point,)."""

    model: Model
    parameters: Arrays
    recovery: Recovery
    # It remembers runs in the number basis, so that all questions to this batch share them.
    effort: Effort = field(default_factory=lambda: Effort(memory={}))

    def statistics(self, times: np.ndarray, **options: Any) -> Arrays:
        """The exact statistics (point, time, ...), at each point's own times (point, time)."""
        return statistics_at(
            self.model, self.parameters, times, self.recovery, effort=self.effort, **options
        )

    def for_search(
        self, count: int, strict: bool = True
    ) -> Callable[[np.ndarray, np.ndarray], Arrays]:
        """A function that gives the statistics of some rows of the `count` points at their times.

        A search calls it many times, so the model is turned into numbers only once, here.
        """
        parsed = list(batches(self.model, self.parameters, count, strict))
        return lambda rows, times: self.statistics(times, strict=strict, parsed=among(parsed, rows))

    def edges(self, count: int) -> dict[int, np.ndarray]:
        """For each of the `count` points that has pulses or waveforms, the times of their edges."""
        found = {}
        for points, system in batches(self.model, self.parameters, count, strict=False):
            if timed := [x for x in system.coefficients if x.pulses or x.curves]:
                for i, point in enumerate(points.tolist()):
                    found[point] = np.unique(np.concatenate([x.take(i).edges for x in timed]))
        return found

    def reported(self, times: np.ndarray) -> Arrays:
        """All statistics and the observables' means, under the names that a study gives them."""
        found = self.statistics(times, observables=bool(self.model.observables))
        if not self.model.nullifiers:
            found = {name: x for name, x in found.items() if x.size}
        return {name if name in _ALWAYS_EXACT else f"{name}_exact": x for name, x in found.items()}


def models_of(batch: Batch) -> ModelBatch:
    """The user's model if the study has one, and otherwise the device or the gate."""
    if "model" in batch.options:
        model = _parsed(batch.options["model"])
        parameters = {plain_name(k): x for k, x in batch.columns.items() if k == parameter_key(k)}
    else:
        keys, parameters = _device(batch) if is_device(batch) else _gate(batch)
        model = _short_form(json.dumps({"parameters": dict.fromkeys(parameters, 1.0), **keys}))
    return ModelBatch(model, parameters, recovery_of(batch))


def model_at(point: Point) -> Model:
    """The model of one point, with its parameters set."""
    return _model_at(point.options.get("model"), tuple(point.values.items()))


@lru_cache(maxsize=512)
def _model_at(text: str | None, values: tuple[tuple[str, SettingValue], ...]) -> Model:
    """The model is cached, since an ensemble's steps, chunks and intervals each ask for it."""
    models = models_of(Batch.of(Point(dict(values), {"model": text} if text else {})))
    return models.model.with_parameters(**{k: x.item() for k, x in models.parameters.items()})


def is_device(points: Point | Batch) -> bool:
    """Whether these points are the short form of a projection."""
    return "t1_us" in points.values


def _mode(batch: Batch) -> dict[str, object]:
    return {name: name for name in _MODE_KEYS if name in batch.values}


def _gate(batch: Batch) -> tuple[Mapping[str, object], Arrays]:
    """The keys and parameters of a gate that is driven under loss. Its duration is 1."""
    degree = batch["degree"]
    return {
        "modes": [{"kappa": "kappa_t", **_mode(batch)}],
        "hamiltonian": f"z/{degree}*Q^{degree}",
        "nullifiers": {"N": f"P + z*Q^{degree - 1}"},
    }, batch.columns


def _device(batch: Batch) -> tuple[Mapping[str, object], Arrays]:
    """The keys and parameters of an instant gate and then storage. Time is in units of T₁."""
    parameters, degree = batch.columns, batch["degree"]
    t1, t2_star = parameters.pop("t1_us"), parameters.pop("t2_star_us", None)
    # A fixed coefficient has to grow as the state is attenuated. The best one adapts by itself.
    z = f"z0*exp({degree - 2}*t/2)" if batch["witness"] == "fixed" else "z0"
    n_input = "n_input" if "n_input" in parameters else "n_th"
    keys: dict[str, object] = {
        "modes": [_mode(batch) | {"kappa": 1, "n_input": n_input}],
        "gate": f"z0/{degree}*Q^{degree}",
        "nullifiers": {"N": f"P + {z}*Q^{degree - 1}"},
    }
    if t2_star is not None and (noise := _NOISES.get(batch["dephasing"])):
        parameters["gamma"] = (2 * t1 - t2_star) / (2 * t2_star)
        keys["imperfections"] = noise
    return keys, parameters


@lru_cache(maxsize=64)
def _parsed(text: str) -> Model:
    return Model(**json.loads(text))


@lru_cache(maxsize=64)
def _short_form(text: str) -> Model:
    """The model of a short form. It must use every setting, or one would be ignored in silence."""
    if unused := unused_parameters(model := _parsed(text)):
        raise TypeError(f"nothing consumes the setting {', '.join(sorted(unused))}")
    return model


def recovery_of(points: Point | Batch) -> Recovery:
    return Recovery(points["feedforward"], points["witness"])


def has_exact_corrections(model: Model) -> bool:
    """Whether `statistics_at` gives the corrected values too."""
    return system_of(model).has_exact_corrections


def sampled_only(point: Point, times: np.ndarray, results: Arrays) -> Arrays:
    """An ensemble's results, without those that it only copies from the exact solution."""
    copied = set(_ALWAYS_EXACT)
    if not has_exact_corrections(model_at(point)):
        copied -= {"z_corr", "z_joint_corr"}
    return {name: x for name, x in results.items() if name not in copied}
