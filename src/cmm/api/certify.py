"""A measured ξ, from one final homodyne outcome for each shot."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.filter_record import follow, record_attributes
from cmm.api.variables import dataset, explain_undefined, model_labels, placed
from cmm.checks import NOT_NEGATIVE, checked, optional, seed_text
from cmm.errors import InputError, NumericalError, warn
from cmm.hierarchy.readout import Request
from cmm.hierarchy.shear import pattern_of
from cmm.model.model import Model, model_text, replaced, system_of
from cmm.model.recovery import Feedforward, Recovery, Witness
from cmm.model.system import System
from cmm.records.record import Record
from cmm.solvers.exact.routes import statistics_at
from cmm.solvers.inference import outcome_checks, witness_errors
from cmm.solvers.inference.detector_columns import monitored_current
from cmm.solvers.inference.measured_witness import (
    FinalShots,
    Target,
    measure,
)
from cmm.solvers.inference.shot_folds import ENOUGH_SHOTS
from cmm.solvers.trajectories.engine import engine_for
from cmm.solvers.trajectories.time_grid import Grid, decimal_times
from cmm.solvers.witness import KINDS, Arrays, witnessed

_DISAGREE = 4  # standard errors between a measured ξ and the model's
_NO_GAIN = 1e-3  # a difference in ξ that is too small to warn of, whatever its error


def certify(
    model: Model,
    angles: ArrayLike,
    outcomes: ArrayLike,
    record: Record | None = None,
    duration: float | None = None,
    *,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
    outcome_vacuum: ArrayLike | None = None,
) -> xr.Dataset:
    """Measure ξ and its error, from a final homodyne measurement of each shot.

    The estimate is unbiased whatever the state is. A wrong model gives a poor correction, which can
    only raise ξ. But the angles, the outcomes' unit and the modes' `readout_eta` must be right.

    Args:
        model: It gives the nullifiers, each shot's correction, and the prediction.
        angles: Each shot's θ in radians, as (shot) or (shot, mode). They may be a few fixed
            settings or a scanned phase, but must not depend on the shot's state or record.
        outcomes: Each shot's Q cos θ + P sin θ before any correction, in the same shape. The
            vacuum's variance is 1/2. Do not divide them by the detector's efficiency.
        record: The same shots' currents, in the same order. Without it there are only the `_unc`
            variables, which also serves a lab that has applied the correction itself.
        duration: The time of the final measurement. It is the record's end, or else 0 by default.
        feedforward: The correction: a "displacement" of P, or a "shear" as well. With the shear,
            the values that ignore the record get the best fixed one, which the data choose.
        witness: "fixed" takes the nullifiers as they are written. With "best" the data choose z,
            and with no record also the frame's rotation. No shot judges a choice that it made.
        outcome_vacuum: Outcomes of the vacuum, to fix the zero and the unit of outcomes that are
            in volts. Their own statistical error is included in the results' errors.

    Returns:
        A dataset over `nullifier`. `xi_unc`, `xi_corr`, their paired `xi_difference`, `recovered`
        and the variances each have a standard error `_error`, a 95 % interval from `_low` to
        `_high`, and the model's prediction `_exact`. `significance_unc` and `significance_corr`
        say by how many standard errors ξ lies below 1. Several nullifiers add their joint ξ, and
        the best witness adds `z_unc`, `z_corr` and `rotation_unc`.

    Warns:
        RuntimeWarning: If a measured ξ disagrees with the prediction, if a few shots dominate its
            error, if an angle has very few shots, or if the outcomes look wrongly scaled, offset,
            clipped or repeated.

    Example:
        >>> model = cmm.Model(modes=[cmm.Mode(kappa=0)], nullifiers={"N": "P + Q^2"})
        >>> angles = np.resize(np.radians([0, 45, 90, 135]), 20_000)
        >>> simulated = np.random.default_rng(0).normal(scale=0.5**0.5, size=20_000)  # a vacuum
        >>> found = cmm.certify(model, angles, simulated).sel(nullifier="N")
        >>> print(f"{found.xi_unc:.2f} ± {found.xi_unc_error:.2f}, {found.xi_unc_exact:.2f}")
        1.04 ± 0.03, 1.06
    """
    duration = checked("duration", duration, optional(NOT_NEGATIVE))
    corrections, attributes, recovery = None, {}, Recovery(feedforward, witness)
    if record is not None:
        if isinstance(record, Record):  # before the slow part
            _checked_shots(system_of(model), angles, outcomes, len(record.current))
        corrections = shot_corrections(model, record, recovery)
        attributes, end = record_attributes(record), record_end(record)
        if duration is not None and abs(duration - end) > 1e-6 * end:
            raise InputError(
                f"duration: is {duration:g}, but the record ends at {end:g}. The record must reach "
                "the final measurement; cut it with `stop`, or leave `duration` out"
            )
        duration = end
    data = certify_shots(
        model, duration or 0.0, angles, outcomes, corrections, recovery, outcome_vacuum
    )
    return data.assign_attrs(attributes)


def record_end(record: Record) -> float:
    return decimal_times(record.current.shape[1] * record.dt, record.dt).item()


def shot_corrections(model: Model, record: Record, recovery: Recovery) -> Arrays:
    """Each shot's `nullifier_mean` and `shear` at the record's end, with the shot as first axis.

    For the best witness, those of the nullifiers' parts in P alone have `_of_p` after the name.
    """
    system, feedforward = _with_nullifiers(model), recovery.feedforward
    request = Request(False, feedforward=feedforward)
    engine = engine_for(system, "current", request, "splitting")
    found = {"": follow(system, engine, record, 2)[1]}
    if recovery.witness == "best":
        # Follow the record again, with the factor 0 on the nullifiers' parts in Q.
        engine = engine_for(system, "current", replace(request, chosen=True), "splitting")
        current, nothing = monitored_current(system, record), np.zeros((2, len(system.nullifiers)))
        entries = pattern_of(system.structure).entries if feedforward == "shear" else ()
        chosen = {"factor_corr": nothing, "factor_unc": nothing}
        chosen["shear_unc"] = np.zeros((2, len(entries)))
        grid = replace(
            Grid.uniform(record_end(record), current.shape[1], 2, record.dt), chosen=chosen
        )
        found["_of_p"] = engine.run(grid, len(current), current, innovations=False)
    corrections = {}
    for suffix, results in found.items():
        corrections[f"nullifier_mean{suffix}"] = results["mean"][:, -1].copy()
        if feedforward == "shear":
            corrections[f"shear{suffix}"] = pattern_of(system.structure).matrix(
                results["shear"][:, -1]
            )
    return corrections


def certify_shots(
    model: Model,
    duration: float,
    angles: ArrayLike,
    outcomes: ArrayLike,
    corrections: Arrays | None,
    recovery: Recovery,
    outcome_vacuum: ArrayLike | None,
    resamples: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """`certify`, for shots whose records `shot_corrections` has already filtered."""
    system = _with_nullifiers(model)
    count = len(corrections["nullifier_mean"]) if corrections else None
    angles, outcomes = _checked_shots(system, angles, outcomes, count)
    vacuum = None
    if outcome_vacuum is not None:
        outcomes, vacuum = outcome_checks.in_vacuum_units(outcomes, outcome_vacuum)
    outcome_checks.check_radians(angles, outcomes)
    target = Target.of(system, duration, recovery)
    shots = FinalShots(angles, outcomes, target.efficiency)
    spreads = _predicted_spreads(model, duration, target.modes)
    messages = outcome_checks.check_unit(shots, spreads, calibrated=vacuum is not None)
    estimates, choices = measure(target, shots, corrections)
    messages += outcome_checks.thin_settings(shots, target.modes)
    messages += outcome_checks.faults(angles, outcomes, target.modes, vacuum)
    if vacuum is not None:

        def again(changed: np.ndarray) -> witness_errors.Estimates:
            return measure(target, FinalShots(angles, changed, target.efficiency), corrections)[0]

        estimates = witness_errors.with_vacuum(estimates, again, outcomes, vacuum)
    results, fewest = witness_errors.reported(estimates, resamples, seed)
    predicted = prediction(model, duration, recovery)
    results |= {name: x for name, x in predicted.items() if name.removesuffix("_exact") in results}

    data = dataset(
        placed(results | choices),
        {**model_labels(model), "mode": np.arange(system.modes) + 1},
        model=model_text(model),
        duration=duration,
        shots=len(angles),
        **vars(recovery),
        seed=seed_text(seed),
    )
    explain_undefined(data, system, duration)
    if recovery.witness == "best" and corrections is None and "rotation_unc" not in data:
        data["z_unc"].attrs["comment"] = (
            "The frame was not rotated, as these angles do not determine the other frames. "
            f"That takes {2 * max(n.degree for n in target.nullifiers) + 1} angles, or a scan."
        )
    if fewest < witness_errors.FEW_SHOTS:
        messages.append(
            f"a few shots dominate the estimate: its error comes from about {fewest:.1f} of them, "
            "so the error and the interval are unreliable. Look for faulty shots, or take more"
        )
    for message in [*messages, *(_disagreements(data, predicted) or _wrong_gain(data))]:
        warn(message)
    return data


def prediction(model: Model, duration: float, recovery: Recovery) -> Arrays:
    """What the model predicts for each measured variable, under its name with `_exact`.

    A measurement must not be lost with its prediction, so a failure here is only a warning.
    """
    try:
        found = statistics_at(model, {}, np.array([[duration]]), recovery)
    except (InputError, NumericalError) as error:
        warn(f"the model gives no prediction: {error}")
        return {}
    if "xi_corr" in found:
        unc, corr = (witnessed(found, kind) for kind in KINDS)
        found["xi_difference"] = np.where(np.isinf(unc), np.nan, unc) - corr
    measured = (name for name in found if name.startswith(("xi_", "variance_", "recovered")))
    return {f"{name}_exact": found[name][0, 0] for name in measured}


def _with_nullifiers(model: Model) -> System:
    if not (system := system_of(model)).nullifiers:
        raise InputError("the model has no `nullifiers`; name one, such as {N: P + Q^2}")
    return system


def _checked_shots(
    system: System, angles: ArrayLike, outcomes: ArrayLike, recorded: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The angles and the outcomes as (shot, mode)."""
    angles = outcome_checks.by_shot("angles", angles, system.modes)
    outcomes = outcome_checks.by_shot("outcomes", outcomes, system.modes)
    if len(angles) != len(outcomes) or recorded not in (None, len(angles)):
        also = "" if recorded is None else f", and the record has {recorded:,} shots"
        raise InputError(
            f"there are {len(angles):,} angles and {len(outcomes):,} outcomes{also}; give one of "
            "each for every shot, in the same order"
        )
    if len(angles) < ENOUGH_SHOTS:
        raise InputError(
            f"{len(angles)} shots are too few for an error bar; give at least {ENOUGH_SHOTS}. "
            "cmm.shots_needed says how many it takes to certify"
        )
    return angles, outcomes


def _predicted_spreads(model: Model, duration: float, modes: list[int]) -> dict[int, np.ndarray]:
    """The model's covariance (2, 2) of Q and P in these modes. It is NaN if there is none."""
    terms = ("Q{0}", "P{0}", "Q{0}^2", "Q{0}*P{0}", "P{0}^2")
    spreads = {}
    for j in modes:
        observables = {f"m{i}": term.format(j + 1) for i, term in enumerate(terms)}
        try:
            probe = replaced(model, observables=observables, nullifiers={})
            found = statistics_at(probe, {}, np.array([[duration]]), observables=True)
            q, p, qq, qp, pp = found["expectation_mean"][0, 0]
        except (InputError, NumericalError):
            q = p = qq = qp = pp = np.nan
        spreads[j] = np.array([[qq - q * q, qp - q * p], [qp - q * p, pp - p * p]])
    return spreads


def _disagreements(data: xr.Dataset, predicted: Arrays) -> list[str]:
    """A warning for each kind whose measured ξ is far from the prediction."""

    def distance(stem: str, kind: str, expected_kind: str) -> np.ndarray:
        expected = predicted.get(f"{stem}_{expected_kind}_exact", np.nan)
        errors = (data[f"{stem}_{kind}"].values - expected) / data[f"{stem}_{kind}_error"].values
        # A rotated frame may do better than the model's own.
        return np.nan_to_num(errors.clip(0) if "rotation_unc" in data else np.abs(errors))

    messages = []
    for kind in KINDS:
        for stem in (stem for stem in ("xi", "xi_hyperedge") if f"{stem}_{kind}" in data):
            name, errors = f"{stem}_{kind}", distance(stem, kind, kind)
            if errors.max() <= _DISAGREE:
                continue
            corrected = f"{stem}_corr_exact" in predicted and "xi_corr" not in data
            if corrected and distance(stem, kind, "corr").max() <= _DISAGREE:
                data[name].attrs["comment"] = (
                    f"{name} agrees with the model's corrected value, and not with {name}_exact, "
                    "as it should if the lab has applied the correction itself."
                )
                continue
            worst = data.isel(nullifier=errors.argmax())
            messages.append(
                f"the measured {name} of {worst.nullifier.item()}, {worst[name].item():.3g} +/- "
                f"{worst[f'{name}_error'].item():.2g}, disagrees with the model's "
                f"{worst[f'{name}_exact'].item():.3g}. It stands if the angles, the outcomes' unit "
                "and readout_eta are right. Check those, the order of the shots, and then the model"
            )
    return messages


def _wrong_gain(data: xr.Dataset) -> list[str]:
    """A warning, if the correction gains another amount than predicted.

    The paired difference has a small error, so it shows a poor correction before either ξ does.
    """
    if "xi_difference_exact" not in data:
        return []
    gap = abs(data.xi_difference - data.xi_difference_exact)
    far = np.flatnonzero(gap > _DISAGREE * data.xi_difference_error + _NO_GAIN)
    return [
        f"the measured xi_difference of {own.nullifier.item()}, {own.xi_difference.item():.3g} +/- "
        f"{own.xi_difference_error.item():.2g}, disagrees with the model's "
        f"{own.xi_difference_exact.item():.3g}. Check that the records are in the outcomes' order, "
        "then their sign (--invert) and their gain, and then the model"
        for own in (data.isel(nullifier=a) for a in far[:1])
    ]
