"""How a record is simulated and judged when the input has photons.

The state's Gaussian is then only a reference, and does not give the law of the record. But Q and
the record still form a classical linear system. So each trajectory draws the initial position of
each mode with photons from its true marginal. A second, plain Gaussian filter, the *source*, is
told those positions, and so predicts the record exactly. It generates the record, which the state's
own filter then follows without knowing the positions.
"""

from collections.abc import Callable
from dataclasses import replace

from cmm.compiler.tape import Level, Value
from cmm.hierarchy.state import State, position_moments, symmetric_variables
from cmm.hierarchy.stepping.splitting import Detector
from cmm.hierarchy.symbols import Symbols

Step = Callable[[State, Symbols, Detector], State]


class Source:
    """The source's places in memory, with their values at the start and after a step.

    `detector` gives the signal of that step to the state's own filter. `origins` are the places
    of the drawn positions, which follow `Structure.photons`.
    """

    def __init__(
        self, step: Step, state: State, initial: State, symbols: Symbols, drive: Detector
    ) -> None:
        structure, tape, modes = symbols.structure, symbols.tape, symbols.structure.reweighted
        centre, covariance = state.centre.copy(), symmetric_variables(structure, tape.variable)
        centre[modes] = [tape.variable(Level.LANE) for _ in modes]
        before = replace(state, centre=centre, covariance=covariance, sections={})
        after = step(before, symbols, drive)
        seen = (structure.monitored[row] for row in structure.detectors_of(modes))
        self.detector = Detector({d: drive.signal[d] for d in seen}, dict(drive.innovation), {})

        self.origins = [tape.variable(Level.LANE) for _ in structure.photons]
        first_centre, first_covariance = initial.centre.copy(), initial.covariance.copy()
        for (j, _), origin in zip(structure.photons, self.origins, strict=True):
            first_centre[j] += origin
            first_covariance[j] = first_covariance[:, j] = 0.0

        places = [*centre[modes], *covariance[modes].flat]
        self.starts, self.updates = (
            {
                place: value
                for place, value in zip(places, [*z[modes], *v[modes].flat], strict=True)
                if isinstance(place, Value)
            }
            for z, v in ((first_centre, first_covariance), (after.centre, after.covariance))
        )


def true_innovations(step: Step, state: State, symbols: Symbols, seen: Detector) -> Detector:
    """The innovations that judge a record: its signal against the true mean and variance.

    Those of the reference would not be white noise, even for a record that fits its model.
    """
    mean, covariance = position_moments(state)
    detector = Detector(seen.signal, {}, {})
    step(replace(state, mean=mean, covariance=covariance, sections={}), symbols, detector)
    return detector
