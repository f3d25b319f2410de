"""What a vacuum trace shows of one column of a record, besides its gain and offset."""

from dataclasses import dataclass, field

import numpy as np

from cmm.detector.spectrum import Floats, Spectrum


@dataclass(frozen=True, eq=False)
class Noise:
    """The vacuum's spectrum, and the errors of the calibration that was made with it.

    All errors are standard errors, with the current in units of one bin's shot noise. The errors of
    the gain, the offset and the corner are the same in all shots. The baseline, which is the
    voltage on an AC coupling's capacitor when a shot begins, has another error in each shot.

    Attributes:
        spectrum: That of the vacuum's samples, in units of the shot noise that the gain implies.
        whitened: The same after whitening, if the record was whitened.
        bins: The number of bins in the vacuum trace.
        gain_error: The relative error of the gain.
        offset_error: The error that the offset causes in the current, for all bins or for each.
        corner: The corner frequency of the AC coupling that was undone, in radians per bin.
        corner_error: The relative error of that frequency.
        baseline: Curves, as (curve, bin). The error that a shot's unknown baseline causes is their
            sum, with independent standard normal weights.
        steady: Whether those curves describe all of that error. If not, the baseline also wanders
            during a shot.
        restored: The current (trajectory, bin) with all of the AC coupling undone, if some of it
            was left in the record. `baseline` describes the error of this current.
    """

    spectrum: Spectrum
    bins: int
    gain_error: float
    offset_error: Floats
    whitened: Spectrum | None = None
    corner: float = 0.0
    corner_error: float = 0.0
    baseline: Floats = field(default_factory=lambda: np.empty((0, 1)))
    steady: bool = True
    restored: Floats | None = None
