"""A projection's lifetimes, as a flat table and as a page to read."""

import numpy as np
import pandas as pd
import xarray as xr

_KINDS = ("unc", "corr")
_ROUNDING = 1e-12  # at η = 0 the two lifetimes differ by no more than this
_HEADINGS = {
    "eta": "η",
    "t1_us": "T1 (µs)",
    "t2_star_us": "T2\\* (µs)",
    "squeezing_db": "squeezing (dB)",
}
_NOTE = "dephasing is left out, except in the columns named white or static"


def _noises(data: xr.Dataset) -> list[str]:
    return [str(noise) for noise in np.atleast_1d(data.dephasing) if noise != "none"]


def _under(data: xr.Dataset, noise: str) -> xr.Dataset:
    return (
        data.sel(dephasing=noise, drop=True)
        if "dephasing" in data.dims
        else data.drop_vars("dephasing")
    )


def _settings(data: xr.Dataset) -> list[str]:
    return [str(c) for c in data.lifetime_unc_exact.coords if c != "dephasing"]


def lifetime_table(data: xr.Dataset) -> pd.DataFrame:
    """One row for each device and efficiency, with every model of dephasing side by side."""
    noises, columns = _noises(data), dict[str, xr.DataArray]()

    def add(prefix: str, suffix: str, unc: xr.DataArray, corr: xr.DataArray) -> None:
        columns[f"{prefix}lifetime_unc{suffix}_us"] = unc
        columns[f"{prefix}lifetime_corr{suffix}_us"] = corr
        gain = (corr - unc).where(~(abs(corr - unc) < _ROUNDING * unc), 0)
        columns[f"{prefix}extension{suffix}_us"] = gain
        columns[f"{prefix}extension{suffix}_percent"] = 100 * gain / unc.where(unc > 0)

    if "none" in np.atleast_1d(data.dephasing):
        lossy = _under(data, "none")
        if "lifetime_unc" in lossy:
            add("", "", lossy.lifetime_unc, lossy.lifetime_corr)
            ends = (f"lifetime_{kind}_{end}" for kind in _KINDS for end in ("low", "high"))
            columns |= {f"{name}_us": lossy[name] for name in ends}
        add("", "_exact", lossy.lifetime_unc_exact, lossy.lifetime_corr_exact)
    else:  # at T2* = 2·T1 there is no frequency noise
        lossy = _under(data, noises[0]).sel(coherence=1, drop=True)
        add("", "_exact", lossy.scan_lifetime_unc, lossy.scan_lifetime_corr)
    for noise in noises:
        noisy = _under(data, noise)
        add(f"{noise}_", "", noisy.lifetime_unc_exact, noisy.lifetime_corr_exact)
        for kept in data.kept.values:
            needed = noisy.t2_star_needed.sel(kept=kept, drop=True)
            columns[f"{noise}_t2_star_to_keep_{100 * kept:.0f}_percent_us"] = needed

    settings = _settings(data)
    order = ["row", *(name for name in data.lifetime_unc_exact.dims if name != "dephasing")]
    frame = xr.Dataset(columns).expand_dims("row").to_dataframe(order).reset_index()
    return frame[settings + list(columns)].assign(note=_NOTE)


def lifetime_page(name: str, data: xr.Dataset) -> str:
    """The table as Markdown, with what it assumes."""
    table, noises = lifetime_table(data), _noises(data)
    shown = [c for c in _settings(data) if c in data.dims or c in ("eta", "t2_star_us")]
    fixed = [f"{c} = {data[c].item():g}" for c in _settings(data) if c not in shown]
    keys = {_HEADINGS.get(c, c): table[c].map("{:g}".format) for c in shown}

    def text(template: str, *columns: str) -> list[str]:
        rows = table[list(columns)].to_numpy()
        return [template.format(*row).replace("nan %", "–").replace("nan", "–") for row in rows]

    def pair(prefix: str, suffix: str) -> list[str]:
        return text("{:#.4g} → {:#.4g}", *(f"{prefix}lifetime_{k}{suffix}_us" for k in _KINDS))

    def extension(prefix: str, suffix: str) -> list[str]:
        return text(
            "{:.3g} ({:.1f} %)", *(f"{prefix}extension{suffix}_{u}" for u in ("us", "percent"))
        )

    def markdown(columns: dict[str, list[str]]) -> str:
        return pd.DataFrame(keys | columns).to_markdown(index=False, disable_numparse=True)

    limited = {}
    if "lifetime_unc_us" in table:
        for heading, kind in zip(("record ignored", "recentred"), _KINDS, strict=True):
            ends = (f"lifetime_{kind}{end}_us" for end in ("", "_low", "_high"))
            limited[heading] = text("{:#.4g} [{:#.4g}, {:#.4g}]", *ends)
        limited["extension"] = extension("", "")
    limited |= {"exact": pair("", "_exact"), "exact extension": extension("", "_exact")}
    parts = [
        f"# Lifetimes of `{name}`",
        "A lifetime is the storage time, in µs, at which ξ first reaches 1. "
        f"Settings: {', '.join(fixed)}.",
        "## Loss-limited",
        "Dephasing is left out, so T2\\* does not enter these numbers. An arrow runs from "
        "the record ignored to recentred."
        + " Brackets hold 95 % bootstrap intervals from simulated trajectories."
        * ("extension" in limited),
        markdown(limited),
    ]
    if noises:
        beside = {"loss-limited": pair("", "_exact")}
        needed = {}
        for noise in noises:
            beside |= {
                noise: pair(f"{noise}_", ""),
                f"{noise} extension": extension(f"{noise}_", ""),
            }
            for kept in 100 * data.kept.values:
                column = f"{noise}_t2_star_to_keep_{kept:.0f}_percent_us"
                needed[f"{noise}, to keep {kept:.0f} %"] = text("{:#.5g}", column)
        parts += [
            "## With dephasing",
            "Frequency noise is `white`, or `static` within a shot. The filter ignores it, and "
            "the gate is perfect. These are projections from a model, not a simulation of the "
            "device.",
            markdown(beside),
            "## The T2\\* that recentring needs",
            "The T2\\*, in µs, that keeps this part of the loss-limited extension. "
            "Loss alone gives 2·T1.",
            markdown(needed),
        ]
    return "\n\n".join(parts) + "\n"
