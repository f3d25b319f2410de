"""What the comparisons must show for the target to pass."""

from collections.abc import Iterator, Mapping
from math import inf
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cmm.errors import NumericalError
from cmm.paper.validation.setups import PAPER_WIDTH

Studies = Mapping[str, xr.Dataset]

LEAST_GAIN = 10  # of the default integrator over Euler–Maruyama
# The strong orders are 1 and 1/2. A fit to a few records is rough, so each has some room.
LEAST_SLOPES = {"splitting": 0.75, "euler": 0.3}
# Euler–Maruyama's error is a random walk. With fewer records, its slope is mostly chance.
RECORDS_FOR_EULER = 10
# Of the six tests, one would fail by chance at the 95 % level in about one run in four.
MOST_STANDARD_ERRORS = 4


class Check(NamedTuple):
    check: str
    value: float
    least: float = -inf
    most: float = inf


def check_table(studies: Studies) -> pd.DataFrame:
    """Every check, and whether it passed. A NaN fails."""
    table = pd.DataFrame(
        [
            *_agreement(studies["single_mode"]),
            *_agreement(studies["two_modes"]),
            *_convergence(studies["single_mode"], studies["cutoff_scan"]),
            *_dephasing(studies["dephasing"]),
        ]
    )
    return table.assign(passed=table.value.between(table.least, table.most))


def check_markdown(table: pd.DataFrame) -> str:
    columns = {
        "Check": table.check,
        "Value": table.value.map("{:.3g}".format),
        "Must be": [
            f"≥ {a:g}" if b == inf else f"≤ {b:g}" for a, b in table[["least", "most"]].values
        ],
        "Result": np.where(table.passed, "passed", "FAILED"),
    }
    return pd.DataFrame(columns).to_markdown(index=False, disable_numparse=True) + "\n"


def verdict(table: pd.DataFrame) -> str:
    """A line that says all is well, or an error that lists what is not."""
    failed = table[~table.passed]
    if len(failed):
        raise NumericalError(
            f"{len(failed)} of {len(table)} checks against QuTiP failed:\n{check_markdown(failed)}"
        )
    return f"All {len(table)} checks against QuTiP passed.\n"


def _agreement(data: xr.Dataset) -> Iterator[Check]:
    for name in data.observable.values:
        one = data.sel(observable=name, width=PAPER_WIDTH)
        default, euler = one.error.sel(integrator=["splitting", "euler"]).values
        size, change = np.sqrt((one.reference**2).mean().item()), one.reference_change.item()
        yield Check(f"⟨{name}⟩: default's error over the moment's size", default / size, most=1e-3)
        yield Check(
            f"⟨{name}⟩: Euler–Maruyama's error over the default's", euler / default, LEAST_GAIN
        )
        yield Check(f"⟨{name}⟩: QuTiP's own change over its size", change / size, most=1e-3)


def _convergence(single: xr.Dataset, scan: xr.Dataset) -> Iterator[Check]:
    for integrator, least in LEAST_SLOPES.items():
        if integrator == "splitting" or single.sizes["trajectory"] >= RECORDS_FOR_EULER:
            slope = single.slope.sel(integrator=integrator).min(skipna=False).item()
            yield Check(f"Least slope of error against step, {integrator}", slope, least)
    third = single.error.sel(observable="P³", width=PAPER_WIDTH)
    growth = third.sel(integrator="euler_without_moyal") / third.sel(integrator="splitting")
    yield Check("⟨P³⟩: error without the Moyal source over the default's", growth.item(), 100)
    variance = scan.deviation.sel(moment="variance").values
    fall = variance[0] / variance[-1]
    yield Check("Nullifier variance: QuTiP's approach to cmm over the cutoffs", fall, 10)


def _dephasing(data: xr.Dataset) -> Iterator[Check]:
    names = {"xi_unc": "ξ_unc", "xi_corr": "ξ_corr", "recovered": "Recovered fraction"}
    for noise in data.dephasing.values:
        end = data.sel(dephasing=noise).isel(time=-1)
        for name, label in names.items():
            gap = abs(end[name] - end[f"{name}_exact"]) / end.standard_error.sel(statistic=name)
            check = f"{label}, {noise} noise: standard errors from the ensemble"
            yield Check(check, gap.item(), most=MOST_STANDARD_ERRORS)
