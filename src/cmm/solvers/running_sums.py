"""Does a record fit its model? If so, its normalised innovations are white noise of variance 1."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from cmm.errors import RecordWarning

_FALSE_ALARM = 1e-5  # for each of the three tests
# A long record shows even harmless flaws, so these are the least that count as a clear failure.
_LEAST_VARIANCE_ERROR = 0.05
_LEAST_CORRELATION = 0.03
_LEAST_DECAY = 1e-4  # κT; a shorter record tells next to nothing


def statistics(sums: Mapping[str, np.ndarray], bins: int) -> dict[str, np.ndarray]:
    """The innovations' mean, mean square and lag-one correlation, each (trajectory, channel)."""
    second = sums["second"]
    return {
        "innovation_mean": sums["first"] / bins,
        "innovation_variance": second / bins,
        "innovation_correlation": sums["lagged"] / np.where(second > 0, second, 1),
    }


def check(
    sums: Mapping[str, np.ndarray],
    bins: int,
    dt: float,
    modes: tuple[int, ...],
    calibration_bins: float = np.inf,
) -> bool:
    """Warn, and return False, if the shots together or any one of them clearly fails.

    A gain and an offset that were measured from `calibration_bins` bins bring errors of their own.
    """
    shots = len(sums["first"])
    pooled = {name: values.sum(axis=0, keepdims=True) for name, values in sums.items()}
    for part, samples in [(pooled, bins * shots), (sums, bins)][: 1 + (shots > 1)]:
        mean, variance, correlation = statistics(part, samples).values()
        n, level = 1 / (1 / samples + 1 / calibration_bins), _FALSE_ALARM / 2 / mean.size
        unlikely = np.minimum(chdtr(n, n * variance), chdtrc(n, n * variance)) < level
        scaled = unlikely & (np.abs(variance - 1) > _LEAST_VARIANCE_ERROR)
        offset = ndtr(-np.abs(mean) * np.sqrt(n)) < level
        size = np.abs(correlation)
        coloured = (ndtr(-size * np.sqrt(samples)) < level) & (size > _LEAST_CORRELATION)
        failed = np.argwhere(scaled | offset | coloured)
        if len(failed):
            at = tuple(failed[0])
            where = f" in trajectory {at[0]}" * (part is sums)
            where += f" on mode {modes[at[1]] + 1}" * (len(modes) > 1)
            power = part["power"][at] / samples
            cause = _cause(
                mean[at],
                variance[at],
                correlation[at] * coloured[at],
                scaled[at],
                power,
                samples,
                dt,
            )
            warnings.warn(
                f"the record does not fit the model{where}: its innovations have mean "
                f"{mean[at]:.3g}, variance {variance[at]:.3g} and correlation "
                f"{correlation[at]:.2f}, and not 0, 1 and 0. Likely cause: {cause}.",
                RecordWarning,
                stacklevel=3,
            )
            return False
    return True


def check_time_unit(kappa: np.ndarray, bins: int, dt: float) -> None:
    """Warn of time scales that no experiment has.

    A gain from shot noise gives innovations of variance 1 in any time unit, so they cannot tell.
    """
    if kappa.max() * bins * dt < _LEAST_DECAY:
        problem = f"the whole record lasts only {kappa.max() * bins * dt:.2g} of a decay time"
    elif kappa.min() * dt > 1:
        problem = f"one bin of the record lasts {kappa.min() * dt:.2g} decay times"
    else:
        return
    warnings.warn(
        f"{problem}. Likely cause: a wrong time unit; the step must be in that of 1/kappa "
        "(see --time-unit).",
        RecordWarning,
        stacklevel=3,
    )


def _cause(
    mean: float,
    variance: float,
    correlation: float,
    scaled: bool,
    power: float,
    samples: int,
    dt: float,
) -> str:
    """`power` is the record's own mean square, in units of shot noise."""
    offset = "an offset in the current (see --vacuum and --offset), or a wrong input, kappa or eta"
    noise = variance - mean**2
    # In a record that is far too small, the innovations are just the model's smooth prediction.
    from_record = variance < 2 * power
    if (
        from_record
        and correlation
        and (correlation * variance - mean**2) > _LEAST_CORRELATION * noise
    ):
        return (
            "a detector whose bandwidth is below its sampling rate (widen the bins with "
            "--average), or a signal that the model does not expect"
        )
    if not scaled or abs(noise - 1) < _LEAST_VARIANCE_ERROR + 4 * np.sqrt(2 / samples):
        return "bins that are correlated by the electronics" if correlation < 0 else offset
    candidates = [
        (dt**2, "the values are increments dY, and not a current dY/dt (use --increments)"),
        (dt**-2, "the values are a current, but were read as increments"),
        (dt, "the values are scaled to unit variance, where shot noise has 1/dt (see --gain)"),
    ]
    for ratio, factor in ((2, "√2"), (4, "2")):
        text = f"a factor {factor} from another convention (see --gain)"
        candidates += [(ratio, text), (1 / ratio, text)]
    unit = (
        "a wrong time unit: the step and the current must be in that of 1/kappa (see --time-unit)"
    )
    candidates += [(1e3**k, unit) for k in (-4, -3, -2, -1, 1, 2, 3, 4)]
    slack = 0.15 + min(0.4, 3 * np.sqrt(2 / samples))
    matches = [text for ratio, text in candidates if power and abs(np.log(power / ratio)) < slack]
    return "; or ".join(matches) or (
        f"the current is {np.sqrt(power):.3g} times the size of shot noise, from an uncalibrated "
        "gain (see --vacuum and --gain) or a wrong time unit"
    )
