"""A sweep in words: the table of its cases, and its headline."""

import pandas as pd
import xarray as xr

from cmm.reports.tables.formatting import (
    cell,
    fixed_settings,
    flat_table,
    heading_of,
    lowest_point,
    markdown,
    number_cells,
    plain,
    settings_of,
)


def case_table(data: xr.Dataset) -> pd.DataFrame:
    """A sweep's witnesses and chosen settings, in one row for each point."""
    return point_table(data, ("variance_", "xi_", "recovered", "z_", "best_"))


def case_page(title: str, data: xr.Dataset) -> str:
    return point_page(f"Cases of `{title}`", case_table(data), data)


def point_table(data: xr.Dataset, wanted: tuple[str, ...]) -> pd.DataFrame:
    """The variables whose names start in one of these ways, in one row for each point."""
    names = [name for name in map(str, data) if name.startswith(wanted)]
    names = names or ["expectation_mean_exact"]
    first = max((data[name] for name in names), key=lambda array: array.ndim)
    return flat_table(
        {name: data[name] for name in names}, settings_of(first), list(map(str, first.dims))
    )


def point_page(heading: str, table: pd.DataFrame, data: xr.Dataset) -> str:
    settings = [name for name in table if name in data.coords]
    columns = {heading_of(data[c]): list(map(cell, table[c])) for c in settings if data[c].ndim}
    for name in (name for name in table if name not in settings and table[name].notna().any()):
        if f"{name}_low" in table:
            ends = (name + end for end in ("", "_low", "_high"))
            columns[plain(name)] = number_cells(table, "{:.4g} [{:.4g}, {:.4g}]", *ends)
        elif name.startswith("best_") or not name.endswith(("_low", "_high")):
            template = "{:,.0f}" if name.startswith("shots_") else "{:.4g}"
            columns[heading_of(data[name])] = number_cells(table, template, name)
    about = "`_unc` ignores the record, and `_corr` is corrected by it."
    if any(name.endswith("_low") for name in table):
        about += " Brackets hold 95 % intervals from simulated trajectories."
    about += fixed_settings(data, [name for name in settings if not data[name].ndim])
    return "\n\n".join([f"# {heading}", about, markdown(columns)]) + "\n"


def sweep_headline(data: xr.Dataset) -> list[str]:
    """The least ξ, and how much of the sweep is below 1."""
    for stem, word in {"xi": "ξ", "xi_joint": "joint ξ", "variance": "variance"}.items():
        for end in ("_exact", ""):
            if (corr := data.get(f"{stem}_corr{end}")) is None or not corr.count():
                continue
            point, where = lowest_point(data, corr)
            best, ignored = (point[f"{stem}_{kind}{end}"].item() for kind in ("corr", "unc"))
            least = "least " if corr.size > 1 else ""
            lines = [f"{least}{word} = {best:.4g} ({ignored:.4g} with the record ignored){where}"]
            if stem != "variance" and corr.size > 1:
                lines.append(f"{word} < 1 at {int((corr < 1).sum()):,} of {corr.size:,} points")
            why = data.get("xi_unc_exact", corr).attrs.get("comment")
            return lines + ([why] if why and stem == "variance" else [])
    return []
