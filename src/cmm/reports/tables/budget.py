"""A budget in words: a flat table, a page, and what a command prints."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cmm.reports.plots.lab_units import (
    LabUnit,
    budgets_in,
    by_urgency,
    safe_sizes,
    tolerance_texts,
)
from cmm.reports.tables.formatting import plain

_MEANING = (
    "Each imperfection is taken alone, with its worse sign. The margin is 1 − ξ after the "
    "correction, in a perfect lab. A rate in Hz is the angular one over 2π. Tφ is the pure "
    "dephasing time, one over the dephasing rate."
)


def budget_table(data: xr.Dataset) -> pd.DataFrame:
    """One row for each point, nullifier and imperfection, with sizes in the lab's units."""
    units = [LabUnit.of(name, data) for name in data.imperfection.values]
    factor = xr.DataArray([unit.factor for unit in units], dims="imperfection")
    columns = {"unit": xr.DataArray([unit.name for unit in units], dims="imperfection")}
    for kept in data.kept.values:
        tolerance = data.tolerance.sel(kept=kept, drop=True)
        columns[f"tolerance_to_keep_{100 * kept:g}_percent"] = tolerance * factor
    columns["xi_ideal"] = data.xi_ideal
    if "cost" in data:
        columns |= {"named_size": data.named_size * factor, "cost": data.cost}
        columns["cost_together"] = data.cost_together
    for kept in data.kept.values:
        rate = data.tolerance.sel(kept=kept, drop=True).where(data.imperfection == "dephasing")
        columns[f"dephasing_time_to_keep_{100 * kept:g}_percent"] = 1 / rate
    for kept in data.kept.values:
        safe = safe_sizes(data).sel(kept=kept, drop=True)
        columns[f"at_least_to_keep_{100 * kept:g}_percent"] = safe * factor
    order = [dim for dim in data.tolerance.dims if dim not in ("imperfection", "kept")]
    frame = xr.Dataset(columns).to_dataframe([*order, "imperfection"]).reset_index()
    return frame[[*(name for name in frame if name not in columns), *columns]]


def _sections(data: xr.Dataset, plain: Callable[[str], str], style: str) -> Iterator[str]:
    for title, whole in budgets_in(data):
        own, ideal = by_urgency(whole), whole.xi_ideal.item()
        lead = f"For {plain(title)}: at" if title else "At"
        unit = f" {data.attrs.get('time_unit', '')}".rstrip()
        lead += f" t = {own.duration.item():g}{unit}, ξ = {ideal:.4f} in a perfect lab."
        if np.isfinite(together := own.get("cost_together", np.nan)):
            lead += f" With all that the model names, ξ = {ideal + float(together):.4f}."
        yield lead.replace("ξ = nan in a perfect lab", "ξ is undefined") + (
            "" if ideal < 1 else " There is no margin to keep."
        )
        names = own.imperfection.values.tolist()
        units = [LabUnit.of(name, own) for name in names]
        columns = {"imperfection": list(map(plain, names))}
        for kept in own.kept.values if ideal < 1 else ():
            heading = f"keeps {100 * kept:g} % of the margin" if kept else "keeps ξ < 1"
            columns[heading] = tolerance_texts(own.sel(kept=kept))
        if "cost" in own:
            rows = list(zip(units, own.named_size.values, own.cost.values, strict=True))
            columns["in the model"] = [
                "" if np.isnan(x) else "not 0" if np.isinf(x) else unit.text(x)
                for unit, x, _ in rows
            ]
            columns["adds to ξ"] = [
                "" if np.isnan(x) else "unknown" if np.isnan(cost) else f"{cost:.3g}"
                for _, x, cost in rows
            ]
        if len(columns) > 1:
            table = pd.DataFrame(columns)
            yield table.to_markdown(index=False, tablefmt=style, disable_numparse=True)


def budget_page(name: str, data: xr.Dataset) -> str:
    return "\n\n".join([f"# The budget `{name}`", _MEANING, *_sections(data, plain, "pipe")]) + "\n"


def budget_text(data: xr.Dataset) -> str:
    return "\n\n".join([*_sections(data, str, "simple"), _MEANING])


def budget_headline(data: xr.Dataset) -> list[str]:
    """The three most urgent tolerances, of the first budget that has a margin."""
    for title, whole in budgets_in(data):
        if whole.xi_ideal < 1:
            half = by_urgency(whole).sel(kept=0.5).isel(imperfection=slice(3))
            sizes = map("{} {}".format, half.imperfection.values, tolerance_texts(half))
            where = f" ({title})" if title else ""
            return [f"half of the margin is left at {', '.join(sizes)}{where}"]
    return ["there is no margin to keep"]
