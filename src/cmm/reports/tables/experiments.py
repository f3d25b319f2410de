"""An experiment in words: the table of measured and predicted ξ, and its headline."""

import pandas as pd
import xarray as xr

from cmm.reports.tables.formatting import (
    cell,
    flat_table,
    lowest_point,
    markdown,
    number_cells,
    plain,
)

_KINDS = {"unc": "record ignored", "corr": "corrected"}
_WITNESSES = {"xi_joint": "joint ξ", "xi": "ξ", "xi_hyperedge": "hyperedge's ξ"}


def measured_table(data: xr.Dataset) -> pd.DataFrame:
    """A row for each point and nullifier, with every number of the result that fits in one."""
    dims = [*map(str, data["shot_count"].dims), "nullifier"]
    columns = {str(name): x for name, x in data.items() if set(x.dims) <= set(dims)}
    for name in data["parameter"].values if "estimate" in data else ():
        for variable in ("estimate", "standard_error"):
            columns[f"{variable}[{name}]"] = data[variable].sel(parameter=name, drop=True)
    table = flat_table(columns, dims, dims)
    return table[table["shot_count"] > 0]


def measured_page(title: str, data: xr.Dataset) -> str:
    table = measured_table(data)
    settings = [*data["shot_count"].dims, *(["nullifier"] if data.sizes["nullifier"] > 1 else [])]
    points = {plain(name): list(map(cell, table[name])) for name in settings}
    columns = points | {"Shots": number_cells(table, "{:,.0f}", "shot_count")}

    def add(heading: str, template: str, *names: str) -> None:
        if names[0] in table and table[names[0]].notna().any():
            cells = number_cells(table, template, *names)
            columns[heading] = ["–" if text.startswith("–") else text for text in cells]

    for kind, how in _KINDS.items():
        for stem, word in _WITNESSES.items():
            name = f"{stem}_{kind}"
            add(f"{word}, {how}", "{:.3f} [{:.3f}, {:.3f}]", name, f"{name}_low", f"{name}_high")
            add(f"predicted {word}, {how}", "{:.3f}", f"{name}_exact")
        add(f"σ, {how}", "{:.1f}", f"significance_{kind}")
        add(f"joint σ, {how}", "{:.1f}", f"significance_joint_{kind}")
    for name in data["parameter"].values if "estimate" in data else ():
        add(
            f"fitted {plain(name)}",
            "{:.4g} ± {:.2g}",
            f"estimate[{name}]",
            f"standard_error[{name}]",
        )
    about = (
        "The files hold no outcomes, so ξ is only the model's prediction, and certifies nothing."
    )
    if "xi_unc" in data:
        about = (
            "ξ is measured from the outcomes, and brackets hold its 95 % interval. σ is the number "
            "of standard errors by which it lies below 1. The prediction is the model's."
        )
    warnings = [f"- {plain(line)}" for line in data.attrs.get("warnings", "").splitlines()]
    notes = ["## Warnings", "\n".join(warnings)] if warnings else []
    return "\n\n".join([f"# The shots of `{title}`", about, markdown(columns), *notes]) + "\n"


def measured_headline(data: xr.Dataset) -> list[str]:
    """The number of shots, and the measured ξ that lies the most standard errors below 1."""
    shots, files = int(data["shot_count"].sum()), int((data["file_shots"] > 0).sum())
    lines = [f"{shots:,} shots in {files:,} {'file' if files == 1 else 'files'}"]
    if "xi_unc" not in data:
        return [f"{lines[0]}, filtered; give `angle` and `outcome` to measure ξ"]
    for stem, word in _WITNESSES.items():
        for name in filter(data.__contains__, (f"{stem}_corr", f"{stem}_unc")):
            if not (sigma := (1 - data[name]) / data[f"{name}_error"]).count():
                continue
            point, where = lowest_point(data, -sigma)
            value, error, exact = (
                float(point.get(name + x, "nan")) for x in ("", "_error", "_exact")
            )
            lines.append(
                f"measured {word} = {value:.3f} ± {error:.3f} (predicted {exact:.3f}){where}"
            )
            if sigma.count() > 1:
                lines[-1] += ", the most significant"
                count = f"{int((sigma >= 3).sum())} of {int(sigma.count())}"
                lines.append(f"{count} values lie three standard errors or more below 1")
            return lines
    return lines
