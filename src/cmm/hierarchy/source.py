"""The true law of the record, where the input has photons and the state's Gaussian is a reference.

Q and the record form a classical linear system. So once the initial position of each mode with
photons is drawn from its marginal, a plain Gaussian filter that knows those positions predicts the
record exactly. That filter is the source of a simulated record.
"""

from collections.abc import Callable
from dataclasses import replace

from cmm.compiler.tape import Level, Value
from cmm.hierarchy.splitting import Detector
from cmm.hierarchy.state import State, position_moments, symmetric_variables
from cmm.hierarchy.symbols import Symbols

Step = Callable[[State, Symbols, Detector], State]


def _modes_with_photons(symbols: Symbols) -> list[int]:
    """Those modes, and the others of their groups."""
    structure = symbols.structure
    groups = {structure.group_of[j] for j, _ in structure.photons}
    return [j for j in range(structure.modes) if structure.group_of[j] in groups]


class Source:
    """The source's places in memory, with their values at the start and after a step.

    `detector` gives the signal of that step to the state's own filter. `origins` are the places
    of the drawn positions, which follow `Structure.photons`.
    """

    def __init__(
        self, step: Step, state: State, initial: State, symbols: Symbols, drive: Detector
    ) -> None:
        structure, tape, modes = symbols.structure, symbols.tape, _modes_with_photons(symbols)
        mean, covariance = state.mean.copy(), symmetric_variables(structure, tape.variable)
        mean[modes] = [tape.variable(Level.LANE) for _ in modes]
        after = step(replace(state, mean=mean, covariance=covariance, sections={}), symbols, drive)
        self.detector = Detector(
            {j: y for j, y in drive.signal.items() if j in modes}, dict(drive.innovation), {}
        )

        self.origins = [tape.variable(Level.LANE) for _ in structure.photons]
        first_mean, first_covariance = initial.mean.copy(), initial.covariance.copy()
        for (j, _), origin in zip(structure.photons, self.origins, strict=True):
            first_mean[j] += origin
            first_covariance[j] = first_covariance[:, j] = 0.0

        places = [*mean[modes], *covariance[modes].flat]
        self.starts, self.updates = (
            {
                place: value
                for place, value in zip(places, [*z[modes], *v[modes].flat], strict=True)
                if isinstance(place, Value)
            }
            for z, v in ((first_mean, first_covariance), (after.mean, after.covariance))
        )


def true_innovations(step: Step, state: State, symbols: Symbols, seen: Detector) -> Detector:
    """A bin's signal against its true mean and variance, and not against the reference's."""
    mean, covariance = position_moments(state)
    detector = Detector(seen.signal, {}, {})
    step(replace(state, mean=mean, covariance=covariance, sections={}), symbols, detector)
    return detector
