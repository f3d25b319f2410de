"""cmm's values in an imperfect lab, and its estimates of their error, against `coupled`."""

import warnings
from collections.abc import Iterator, Sequence
from math import sqrt
from typing import Annotated, Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import BeforeValidator

import cmm
from cmm.api.variables import Placed, dataset
from cmm.checks import Count, Schema, switch
from cmm.model.model import replaced
from cmm.model.recovery import Feedforward
from cmm.paper.comparisons import Check, Studies, labelled
from cmm.paper.coupled import CoupledRun, CoupledRuns, LabSizes
from cmm.paper.figure1 import Cutoff
from cmm.reports.plots.style import COLOURS, panels
from cmm.solvers.witness import KINDS

ACCURACY = 1e-6  # the relative accuracy of both cmm's series and the reference's integrator
# Both sides' errors must be below this part of an imperfection's effect, or agreement means little.
RESOLUTION = 0.1
_FIXED = ("cubic", "quartic", "two_modes", "projection")
_LONG_NAMES = {
    "family": "group of cases",
    "kind": "record ignored or corrected",
    "reference": "nullifier's variance from the coupled density matrices",
    "value": "nullifier's variance from cmm",
    "difference": "relative difference between cmm and the coupled density matrices",
    "reference_change": "relative change in the reference at three quarters of its cutoff",
    "effect": "relative change in the variance that the imperfections make",
}


class Case(NamedTuple):
    """One comparison: an ideal model with one nullifier, and the imperfections of its lab."""

    model: cmm.Model
    duration: float
    lab: LabSizes
    shear: bool = False
    projected: str = ""  # if set, the value comes from `cmm.project` with this `dephasing`

    def run(self, cutoff: int) -> CoupledRun:
        return CoupledRun(
            model=self.model, duration=self.duration, lab=self.lab, shear=self.shear, cutoff=cutoff
        )

    def in_cmm(self) -> tuple[np.ndarray, float]:
        """The variances, ignored and corrected, and the estimate of their relative error."""
        if self.projected:
            times = [self.duration]
            data = cmm.project(**_DEVICE, dephasing=self.projected, time_us=times, trajectories=0)
            return np.array([data[f"variance_{kind}_exact"].item() for kind in KINDS]), 0.0
        model = replaced(self.model, imperfections=self.lab.model_dump(exclude_defaults=True))
        feedforward: Feedforward = "shear" if self.shear else "displacement"
        with warnings.catch_warnings(action="ignore"):  # a value that is withheld shows as NaN
            data = cmm.exact(model, self.duration, save=2, feedforward=feedforward)
        end = data.isel(time=-1, nullifier=0)
        values = np.array([end[f"variance_{kind}"].item() for kind in KINDS])
        return values, float(end.get("series_error", 0.0))


CUBIC = cmm.Model(
    parameters={"kappa": 0.5, "gamma": 0.1},
    modes=(cmm.Mode(kappa="kappa", eta=0.8, n_th=0.02, squeezing_db=4),),
    hamiltonian="gamma*Q^3",
    nullifiers={"N": "P + 0.3*t*Q^2"},
)
QUARTIC = cmm.Model(
    parameters={"kappa": 1, "gamma": 0.04},
    modes=(cmm.Mode(kappa="kappa", eta=0.9, n_th=0.02, squeezing_db=2.5, alpha="0.2+0.1j"),),
    hamiltonian="gamma*Q^4*pulse(0, 0.5)",
    nullifiers={"N": "P + 4*gamma*Q^3"},
)
TWO_MODES = cmm.Model(
    parameters={"kappa": 1, "gamma": 0.15},
    modes=(
        cmm.Mode(kappa="kappa", eta=0.9, squeezing_db=2, alpha="0.3+0.2j"),
        cmm.Mode(kappa=0.6, eta=0.7, n_th=0.02, squeezing_db=2),
    ),
    hamiltonian="gamma*Q1^2*Q2",
    nullifiers={"N": "P1 + 6*gamma*t*Q1*Q2"},
)

# The paper's device, in µs, with a T₂* at which both the noise and the recentring matter.
# Under noise its gate is milder, so that a cutoff in reach can resolve the effect.
# The model and the rates are written out again, so that the projection's own are checked too.
_T1, _T2_STAR, _Z0, _DECIBELS, _N_TH = 28.0, 52.0, 0.33, 5.3, 0.024
_MILD_Z0 = 0.12
_DEVICE: dict[str, Any] = {
    "t1_us": _T1,
    "t2_star_us": _T2_STAR,
    "z0": _MILD_Z0,
    "squeezing_db": _DECIBELS,
    "n_th": _N_TH,
}
STORED = cmm.Model(
    parameters={"t1": _T1, "z0": _Z0},
    modes=(cmm.Mode(kappa="1/t1", n_th=_N_TH, n_input=_N_TH, squeezing_db=_DECIBELS),),
    gate="z0*Q^3/3",
    nullifiers={"N": "P + z0*exp(t/(2*t1))*Q^2"},
)
_NOISES = {
    "white": LabSizes(dephasing=1 / _T2_STAR - 1 / (2 * _T1)),
    "static": LabSizes(detuning_spread=sqrt(2 * (1 - _T2_STAR / (2 * _T1))) / _T2_STAR),
}


def gate_cases(model: cmm.Model, duration: float, each_alone: bool) -> dict[str, Case]:
    """The cases for a gate: each imperfection alone, and then together, with and without shear.

    The spread in detuning and Kerr are left out of the joint cases, because they are slow.
    """

    def sized(size: float) -> list[float]:
        return [size / (1 + j) for j in range(len(model.modes))]  # unequal, to catch a mix-up

    def on_first(size: float) -> list[float]:
        return [size, 0][: len(model.modes)]

    assumed = {"kappa": 1.5 * model.parameters["kappa"], "gamma": 1.3 * model.parameters["gamma"]}
    alone = {
        "detuning": LabSizes(detuning=sized(0.1)),
        "detuning_spread": LabSizes(detuning_spread=on_first(0.05)),
        "dephasing": LabSizes(dephasing=sized(0.005)),
        "kerr": LabSizes(kerr=on_first(0.01)),  # on both, it is past cmm's size limit
        "phase": LabSizes(phase=sized(0.6)),
        "delay": LabSizes(delay=duration / 4),
        "assumed": LabSizes(assumed=assumed),
    }
    together = LabSizes(
        detuning=sized(0.02),
        dephasing=sized(0.001),
        phase=sized(0.05),
        delay=duration / 4,
        assumed=assumed,
    )
    cases = {name: Case(model, duration, lab) for name, lab in alone.items() if each_alone}
    cases["together"] = Case(model, duration, together)
    return cases | {"together, with the shear": Case(model, duration, together, shear=True)}


def seeded_case(seed: int) -> Case:
    """A random gate under one to three imperfections, from slight to past the series' reach."""
    rng = np.random.default_rng(seed)

    def drawn(low: float, high: float) -> float:
        return round(rng.uniform(low, high), 3)

    degree, coefficient = [(3, drawn(0.04, 0.1)), (4, drawn(0.005, 0.015))][rng.random() < 0.3]
    phase = f"gamma*Q^{degree}"
    gate, hamiltonian = [
        (phase, "0"),
        ("0", phase),
        ("0", f"2*{phase}*pulse(0.1, 0.6)"),
        ("0", f"2*t*{phase} + 0.3*sin(3*t)*P + 0.1*Q*P"),
    ][rng.integers(4)]
    mode = cmm.Mode(
        kappa="kappa",
        eta=drawn(0.4, 1),
        n_th=drawn(0, 0.05),
        squeezing_db=drawn(0, 3),
        alpha=complex(drawn(-0.3, 0.3), drawn(-0.3, 0.3)) * rng.integers(2),
    )
    model = cmm.Model(
        parameters={"kappa": drawn(0.3, 1.5), "gamma": coefficient},
        modes=(mode,),
        gate=gate,
        hamiltonian=hamiltonian,
        nullifiers={"N": f"P + {degree}*gamma*Q^{degree - 1}"},
    )
    most = {"detuning": 1, "detuning_spread": 0.15, "dephasing": 0.1, "kerr": 0.1, "phase": 1}
    chosen = rng.choice(list(most), size=rng.integers(1, 4), replace=False)
    sizes = {str(name): round(most[name] * 10 ** rng.uniform(-1.3, 0), 5) for name in chosen}
    lab = LabSizes(
        **sizes,
        delay=drawn(0, 0.3) * rng.integers(2),
        assumed={"gamma": 1.1 * coefficient} if rng.random() < 0.3 else {},
    )
    return Case(model, 1.0, lab, shear=rng.random() < 0.3)


class ImperfectionCases(Schema):
    """Which cases are compared, and at which cutoffs."""

    cubic: Cutoff
    quartic: Cutoff
    two_modes: Cutoff
    projection: Cutoff
    device: Cutoff
    seeded: Cutoff
    each_alone: Annotated[bool, BeforeValidator(switch)]
    """Whether each imperfection is also taken alone."""
    seeds: Annotated[int, BeforeValidator(Count(1))]
    """The number of random cases."""
    kerr_cubic: tuple[float, ...]
    """Strengths of Kerr on the cubic gate, up to past the series' limit."""
    kerr_device: tuple[float, ...]
    """The same for the stored state, in 1/µs."""

    def families(self, seed: int) -> dict[str, dict[str, tuple[Case, int]]]:
        """Groups of named cases, each with its cutoff."""

        def at(cutoff: int, cases: dict[str, Case]) -> dict[str, tuple[Case, int]]:
            return {name: (case, cutoff) for name, case in cases.items()}

        mild = STORED.with_parameters(z0=_MILD_Z0)
        noises = {name: Case(mild, 8.4, lab, projected=name) for name, lab in _NOISES.items()}
        driven = {f"cubic, {k:g}": Case(CUBIC, 1, LabSizes(kerr=k)) for k in self.kerr_cubic}
        stored = {f"device, {k:g}": Case(STORED, 11.2, LabSizes(kerr=k)) for k in self.kerr_device}
        seeded = {str(k): seeded_case(k) for k in range(seed, seed + self.seeds)}
        return {
            "cubic": at(self.cubic, gate_cases(CUBIC, 1, self.each_alone)),
            "quartic": at(self.quartic, gate_cases(QUARTIC, 0.8, self.each_alone)),
            "two_modes": at(self.two_modes, gate_cases(TWO_MODES, 0.8, self.each_alone)),
            "projection": at(self.projection, noises),
            "kerr": at(self.cubic, driven) | at(self.device, stored),
            "seeded": at(self.seeded, seeded),
        }

    def runs(self, seed: int) -> list[list[CoupledRuns]]:
        return [
            [
                CoupledRuns(
                    label=name, runs=[run for pair in cases.values() for run in runs_of(*pair)]
                )
            ]
            for name, cases in self.families(seed).items()
        ]

    def compare(self, references: Sequence[xr.Dataset], seed: int) -> xr.Dataset:
        parts = [
            compared(name, {label: case for label, (case, _) in cases.items()}, solved)
            for (name, cases), solved in zip(self.families(seed).items(), references, strict=True)
        ]
        return xr.concat(parts, "case")


def runs_of(case: Case, cutoff: int) -> tuple[CoupledRun, CoupledRun]:
    """The reference run, and one at a lower cutoff whose difference shows the reference's error."""
    return case.run(cutoff), case.run(round(0.75 * cutoff))


def compared(family: str, cases: dict[str, Case], solved: xr.Dataset) -> xr.Dataset:
    """cmm's values beside the references, which are the solved `runs_of` each case."""
    variances = np.transpose([solved[f"variance_{kind}"] for kind in KINDS])
    reference, rough = variances[::2], variances[1::2]
    values, estimates = zip(*(case.in_cmm() for case in cases.values()), strict=True)
    ideal = [Case(c.model, c.duration, LabSizes(), c.shear).in_cmm()[0] for c in cases.values()]
    both = ("case", "kind")
    variables: dict[str, Placed] = {
        "reference": (both, reference),
        "value": (both, values),
        "difference": (both, abs(values / reference - 1)),
        "reference_change": (both, abs(rough / reference - 1)),
        "effect": (both, abs(ideal / reference - 1)),
        "series_error": (("case",), estimates),
    }
    coordinates = {
        "case": [f"{family}: {name}" for name in cases],
        "family": (("case",), [family] * len(cases)),
        "kind": list(KINDS),
    }
    return labelled(dataset(variables, coordinates), _LONG_NAMES)


def allowance(data: xr.Dataset) -> xr.DataArray:
    """The largest relative difference that the two sides' estimated errors can account for."""
    return data.series_error + data.reference_change + ACCURACY


def checks(studies: Studies) -> Iterator[Check]:
    for family, data in studies["imperfections"].groupby("family"):
        excess = data.difference / allowance(data)
        if family in _FIXED:
            blur = (allowance(data) / data.effect).sel(kind="corr").max(skipna=False).item()
            label = f"Imperfections, {family}: estimated errors over the effect, at worst"
            yield Check(label, blur, most=RESOLUTION)
        else:  # past the series' reach, cmm withholds the value
            excess = excess.where(data.value.notnull()).dropna("case", how="all").fillna(0)
            label = f"Imperfections, {family}: part of the cases that have a value"
            yield Check(label, excess.sizes["case"] / data.sizes["case"], least=0.5)
        label = f"Imperfections, {family}: difference over the estimated errors, at worst"
        yield Check(label, np.max(excess.values, initial=0), most=1)


def draw(studies: Studies) -> Figure:
    data = studies["imperfections"].sel(kind="corr")
    figure, axes = panels(1, 2)
    fixed = data.family.isin(_FIXED)
    for panel, shown, title in (
        (axes[0, 0], fixed, "(a) Fixed cases"),
        (axes[0, 1], ~fixed, "(b) Kerr up to its limit, and random cases"),
    ):
        _rows(panel, data.isel(case=shown.values))
        panel.set(
            title=title,
            xlabel="relative change in ξ_corr (1e-8 or less is drawn at 1e-8)",
            xscale="log",
            xlim=(5e-9, 10),
        )
    figure.set_size_inches(11, 1.8 + 0.19 * max(fixed.sum().item(), (~fixed).sum().item()))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _rows(axes: Axes, data: xr.Dataset) -> None:
    rows = np.arange(data.sizes["case"])
    for name, label, marker, colour in (
        ("effect", "effect of the imperfections", "s", "0.55"),
        ("series_error", "cmm's series_error", "|", COLOURS[1]),
        ("reference_change", "change in the reference at a lower cutoff", "x", COLOURS[2]),
        (
            "difference",
            "difference between cmm and the reference",
            "o",
            COLOURS[0],
        ),
    ):
        size = 9 if marker == "|" else 4
        axes.plot(data[name].clip(1e-8), rows, marker, color=colour, markersize=size, label=label)
    withheld = np.where(data.value.isnull(), " (withheld)", "")
    axes.set_yticks(rows, np.char.add(data.case.values.astype(str), withheld), fontsize=8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(axis="y", color="0.92")
