"""A projection in words: the table of its lifetimes, and its headline."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cmm.model.recovery import PAPER
from cmm.reports.tables.formatting import (
    best_names,
    cell,
    fixed_settings,
    flat_table,
    heading_of,
    is_by_case,
    lowest_point,
    markdown,
    number_cells,
    settings_of,
)
from cmm.solvers.witness import KINDS

Columns = dict[str, list[str]]  # a page's cells, by their heading

_ROUNDING = 1e-9  # at η = 0 the two lifetimes differ by no more than this
_CORRECTIONS = tuple(vars(PAPER))
_UNCERTAINTIES = ("lifetime_error", "lifetime_at_least")
_HEADINGS = {"unc": "record ignored", "corr": "recentred"}
_NOTE = "dephasing is left out, except in the columns named white or static"


def _noises(data: xr.Dataset) -> list[str]:
    """The models of dephasing that a projection has, `none` among them."""
    return list(dict.fromkeys(map(str, np.atleast_1d(data.coords.get("dephasing", "none")))))


def _under(data: xr.Dataset, noise: str) -> xr.Dataset:
    """The results under one model of dephasing."""
    if "dephasing" in data.dims:
        return data.sel(dephasing=noise, drop=True)
    if is_by_case(data):
        return data.where(data["dephasing"] == noise)
    return data.drop_vars("dephasing", errors="ignore")


def _unit(data: xr.Dataset) -> str:
    """The ending of the name of a column that holds times: `_us` for a device."""
    return "_us" if data["lifetime_unc_exact"].attrs.get("units") == "µs" else ""


def _settings(array: xr.DataArray) -> list[str]:
    """The settings that lead a row. Each model of dephasing gets columns of its own instead."""
    return [name for name in settings_of(array) if name != "dephasing" or is_by_case(array)]


def lifetime_table(data: xr.Dataset) -> pd.DataFrame:
    """One row for each device, efficiency and correction, with every noise side by side."""
    us, columns = _unit(data), dict[str, xr.DataArray]()
    noises = [noise for noise in _noises(data) if noise != "none"]

    def add(prefix: str, suffix: str, unc: xr.DataArray, corr: xr.DataArray) -> None:
        columns[f"{prefix}lifetime_unc{suffix}{us}"] = unc
        columns[f"{prefix}lifetime_corr{suffix}{us}"] = corr
        with np.errstate(invalid="ignore"):  # both may be infinite
            gain = (corr - unc).where(~(abs(corr - unc) < _ROUNDING * unc), 0)
            columns[f"{prefix}extension{suffix}{us}"] = gain
            columns[f"{prefix}extension{suffix}_percent"] = 100 * gain / unc.where(unc > 0)

    lossy = _under(data, _noises(data)[0] if "none" not in _noises(data) else "none")
    if "lifetime_unc" in lossy:
        add("", "", lossy["lifetime_unc"], lossy["lifetime_corr"])
        ends = (f"lifetime_{kind}_{end}" for kind in KINDS for end in ("low", "high"))
        columns |= {name + us: lossy[name] for name in ends}
    add("", "_exact", *(_loss_limited(data, kind) for kind in KINDS))
    if "model" in data.attrs:
        columns |= {name: data[name] for name in _UNCERTAINTIES if name in data}
    if "none" in _noises(data):
        columns |= {
            name: lossy[name] for name in map(str, data) if name.startswith(("onset_", "best_"))
        }
    for noise in noises:
        noisy = _under(data, noise)
        add(f"{noise}_", "", noisy["lifetime_unc_exact"], noisy["lifetime_corr_exact"])
        for kept in data["kept"].values:
            needed = noisy["t2_star_needed"].sel(kept=kept, drop=True)
            columns[f"{noise}_t2_star_to_keep_{100 * kept:.0f}_percent_us"] = needed
        columns |= {f"{noise}_{name}": noisy[name] for name in best_names(data)}

    first = data["lifetime_unc_exact"]
    table = flat_table(columns, _settings(first), [str(d) for d in first.dims if d != "dephasing"])
    return table.assign(note=_NOTE) if us else table


def _loss_limited(data: xr.Dataset, kind: str) -> xr.DataArray:
    """The exact lifetime with no frequency noise.

    If the study has only noisy devices, it is taken from their scan over T2*, at T2* = 2·T1.
    """
    noises = _noises(data)
    data = data.assign({f"lifetime_{kind}_exact": np.nan * data["lifetime_unc_exact"]} | dict(data))
    lifetime = _under(data, "none" if "none" in noises else noises[0])[f"lifetime_{kind}_exact"]
    if noises == ["none"] or ("none" in noises and not is_by_case(data)):
        return lifetime
    scan = data[f"scan_lifetime_{kind}"].sel(coherence=1, drop=True)
    if is_by_case(data):
        return scan.fillna(lifetime)
    return _under(scan.to_dataset(), noises[0])[scan.name]


def lifetime_page(title: str, data: xr.Dataset) -> str:
    """The table as Markdown, with what it assumes."""
    table, us = lifetime_table(data), _unit(data)
    settings = _settings(data["lifetime_unc_exact"])
    shown = [c for c in settings if data[c].ndim or (us and c in ("eta", "t2_star_us"))]

    def page(rows: pd.DataFrame, keys: Sequence[str], columns: Columns) -> str:
        return markdown({heading_of(data[c]): list(map(cell, rows[c])) for c in keys} | columns)

    def pair(prefix: str, suffix: str, rows: pd.DataFrame = table) -> list[str]:
        names = (f"{prefix}lifetime_{kind}{suffix}{us}" for kind in KINDS)
        cells = number_cells(rows, "{:#.4g} → {:#.4g}", *names)
        bounds = number_cells(rows, "at least {:#.3g}", "lifetime_at_least")
        # With photons, the corrected lifetime is absent and has no bound.
        most = 2 if "lifetime_corr_exact" in data else 1
        both = zip(cells, bounds, strict=True)
        return [x if "–" in bound else x.replace("–", bound, most) for x, bound in both]

    def extension(prefix: str, suffix: str) -> list[str]:
        names = (f"{prefix}extension{suffix}{unit}" for unit in (us, "_percent"))
        return number_cells(table, "{:.3g} ({:.1f} %)", *names)

    def chosen(prefix: str) -> Columns:
        names = (name for name in best_names(data) if prefix + name in table)
        words = prefix.replace("_", ": ")
        return {
            words + heading_of(data[n]): number_cells(table, "{:.4g}", prefix + n) for n in names
        }

    parts = [f"# Lifetimes of `{title}`"]
    parts.append(
        _definition(data, table) + fixed_settings(data, [c for c in settings if c not in shown])
    )
    loss = "Dephasing is left out, so T2\\* does not enter these numbers. " if us else ""
    if corrections := [name for name in _CORRECTIONS if name in data.dims]:
        beside = {}
        for words, rows in table.groupby(corrections, sort=False):
            gains = number_cells(rows, " ({:+.0f} %)", "extension_exact_percent")
            gains = ["" if "–" in gain else gain for gain in gains]
            cells = zip(pair("", "_exact", rows), gains, strict=True)
            heading = ", ".join(
                f"{word} z" if word in ("fixed", "best") else word for word in words
            )
            beside[heading] = [lifetimes + gain for lifetimes, gain in cells]
        others = [name for name in shown if name not in corrections]
        parts += ["## The corrections side by side", f"{loss}All values are exact."]
        parts.append(page(rows, others, beside))

    limited = chosen("")
    if "onset_unc_exact" in table:
        limited["exact onset"] = number_cells(
            table, "{:.4g} → {:.4g}", *(f"onset_{k}_exact" for k in KINDS)
        )
    if sampled := f"lifetime_unc{us}" in table:
        for kind in KINDS:
            ends = (f"lifetime_{kind}{end}{us}" for end in ("", "_low", "_high"))
            limited[_HEADINGS[kind]] = number_cells(table, "{:#.4g} [{:#.4g}, {:#.4g}]", *ends)
        limited["extension"] = extension("", "")
    limited |= {"exact": pair("", "_exact"), "exact extension": extension("", "_exact")}
    if "lifetime_error" in table:
        limited["relative error"] = number_cells(table, "{:.1g}", "lifetime_error")
    intervals = "Brackets hold 95 % bootstrap intervals from simulated trajectories."
    parts += [
        "## Loss-limited" if us else "## Lifetimes",
        loss + intervals if sampled else loss,
        page(table, shown, limited),
    ]

    if noises := [noise for noise in _noises(data) if noise != "none"]:
        beside, needed = {"loss-limited": pair("", "_exact")}, {}
        for noise in noises:
            beside |= {
                noise: pair(f"{noise}_", ""),
                f"{noise} extension": extension(f"{noise}_", ""),
            }
            beside |= chosen(f"{noise}_")
            for kept in 100 * data["kept"].values:
                column = f"{noise}_t2_star_to_keep_{kept:.0f}_percent_us"
                needed[f"{noise}, to keep {kept:.0f} %"] = number_cells(table, "{:#.5g}", column)
        parts += [
            "## With dephasing",
            "Frequency noise is `white`, or `static` within a shot. The filter ignores it, and "
            "the gate is perfect. These are projections from a model, not a simulation of the "
            "device.",
            page(table, shown, beside),
            "## The T2\\* that recentring needs",
            "The T2\\*, in µs, that keeps this part of the loss-limited extension. "
            "Loss alone gives 2·T1.",
            page(table, shown, needed),
        ]
    return "\n\n".join(part.strip() for part in parts if part) + "\n"


def _definition(data: xr.Dataset, table: pd.DataFrame) -> str:
    """The paragraph that says what the page's numbers mean."""
    if _unit(data):
        text = "A lifetime is the storage time, in µs, at which ξ first reaches 1."
        endless = " ∞ means that ξ stays below 1 for ever, though it comes ever closer to it."
    else:
        text = (
            "The onset is the time at which ξ first falls below 1, and the lifetime that at which "
            "it returns to 1, both in the model's time unit. With no onset, the lifetime is 0."
        )
        endless = " ∞ means that ξ is still below 1 at the end of the duration."
    text += " An arrow runs from the record ignored to recentred."
    return text + endless if np.isinf(table.select_dtypes("number")).any(axis=None) else text


def lifetime_headline(data: xr.Dataset) -> list[str]:
    """The longest lifetime under each model of dephasing."""
    end, lines = "_exact" if "lifetime_corr_exact" in data else "", []
    for noise in _noises(data) if f"lifetime_corr{end}" in data else ():
        own = _under(data[[f"lifetime_{kind}{end}" for kind in KINDS] + best_names(data)], noise)
        point, where = lowest_point(own, -own[f"lifetime_corr{end}"])
        unc, corr = (f"{point[f'lifetime_{kind}{end}'].item():.4g}" for kind in KINDS)
        start = "longest lifetime" if own[f"lifetime_corr{end}"].size > 1 else "lifetime"
        start += "" if noise == "none" else f" with {noise} noise"
        unit = " µs" if _unit(data) else ""
        lines.append(f"{start} = {corr}{unit} ({unc} with the record ignored){where}")
    return lines
