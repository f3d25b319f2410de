"""What a vacuum trace has told of one column of a record, beyond its gain and offset."""

from dataclasses import dataclass, field

import numpy as np

from cmm.detector.spectrum import Floats, Spectrum


@dataclass(frozen=True, eq=False)
class Noise:
    """The vacuum's spectrum, and how far the calibration may be wrong.

    Errors are standard errors, with the current in units of one bin's shot noise. All shots
    share those of the gain, the offset and the corner, and each shot has its own baseline.

    Attributes:
        spectrum: The vacuum's, sample by sample, in units of the shot noise that the gain implies.
        whitened: The same after whitening, if the record was whitened.
        bins: The bins of shot noise that the calibration rests on.
        gain_error: Relative.
        offset_error: What it does to the current: one value, or one for each bin.
        corner: Of the AC coupling that was undone, in radians per bin.
        corner_error: Relative.
        baseline: (shape, bin). A shot's error is the sum of these, with standard normal weights.
        steady: Whether those shapes are all of it; if not, the baseline wanders within a shot.
        restored: (trajectory, bin). If some of the AC coupling was left in the record, this is the
            current with none left, whose baseline is as above.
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
