"""The physical set-ups that are compared. A config says only how hard QuTiP works on them."""

from math import sqrt
from typing import Any, NamedTuple

from cmm.model.model import Mode, Model

PAPER_WIDTH = 5e-4  # of the bins in the paper's Figure 1
TIMING_BINS = 3000


class Setup(NamedTuple):
    model: Model
    duration: float


SINGLE_MODE = Setup(
    Model(
        modes=(Mode(kappa=0.5, eta=0.8, alpha="1+1j"),),
        hamiltonian="0.15*Q^3",
        observables={"P": "P", "P²": "P^2", "P³": "P^3"},
    ),
    duration=2.0,
)
TWO_MODES = Setup(
    Model(
        modes=tuple(Mode(kappa=0.5, eta=0.8, alpha=a) for a in ("0.8+0.7j", "-0.45+0.65j")),
        hamiltonian="0.1*Q1^2*Q2",
        observables={"Q₁Q₂P₁": "Q1*Q2*P1"},
    ),
    duration=1.5,
)


def timing(kappa: float) -> Setup:
    """The workload of the paper's Figure 2b and c, which gives κT = 0.75 but not κ."""
    duration = 0.75 / kappa
    model = Model(
        modes=(Mode(kappa=kappa, eta=0.8, squeezing_db=4),),
        hamiltonian="0.35*Q^3",
        nullifiers={"N": f"P + {3 * 0.35 * duration:.12g}*Q^2"},
    )
    return Setup(model, duration)


# The paper's device, in µs, with a T₂* at which both the noise and the recentring matter.
# The model and the rates are written out again, so that the projection's own are checked too.
_T1, _T2_STAR, _Z0, _DECIBELS, _N_TH = 28.0, 52.0, 0.33, 5.3, 0.024
DEVICE: dict[str, Any] = {
    "t1_us": _T1,
    "t2_star_us": _T2_STAR,
    "z0": _Z0,
    "squeezing_db": _DECIBELS,
    "n_th": _N_TH,
}
STORAGE = Setup(
    Model(
        parameters={"t1": _T1, "z0": _Z0},
        modes=(Mode(kappa="1/t1", n_th=_N_TH, n_input=_N_TH, squeezing_db=_DECIBELS),),
        gate="z0*Q^3/3",
        nullifiers={"N": "P + z0*exp(t/(2*t1))*Q^2"},
    ),
    duration=8.4,
)
NOISES = {
    "white": {"dephasing": 1 / _T2_STAR - 1 / (2 * _T1)},
    "static": {"detuning_spread": sqrt(2 * (1 - _T2_STAR / (2 * _T1))) / _T2_STAR},
}
