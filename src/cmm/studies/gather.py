"""Assemble the variables of a study's parts into one labelled dataset."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cmm.api.variables import Placed, dataset, variable
from cmm.calculations.points import Arrays, Point
from cmm.checks import seed_text
from cmm.execution.parts import Sampling
from cmm.model.model import system_of
from cmm.model.recovery import PAPER
from cmm.solvers.witness import KINDS, why_undefined
from cmm.studies import warnings as cautions

if TYPE_CHECKING:
    from cmm.studies.study import Study


def gather(study: Study, seed: int, results: Mapping[str, Arrays]) -> xr.Dataset:
    """The dataset, whose dimensions are the settings' in their order and then a variable's own."""
    settings = {k: x for k, x in study.settings().items() if x != vars(PAPER).get(k)}
    along = {
        k: "case" if k in study.by_case else k for k, x in settings.items() if type(x) is tuple
    }
    sizes = {along[name]: len(x) for name, x in settings.items() if isinstance(x, tuple)}
    coordinates: dict[str, object] = {**study.coordinates(), "case": list(study.cases or ())}
    has_time = "time" in coordinates

    variables: dict[str, Placed] = {}
    for part in study.parts(seed):
        for name, values in results[part.name].items():
            row = variable(name)
            own = ("time",) * (has_time and row.over_time) + row.dimensions if row else ()
            array = xr.Variable((*part.dims, *own)[: values.ndim], values)
            if isinstance(part.method, Sampling):  # it holds for all that it does not depend on
                array = array.set_dims(sizes | dict(array.sizes)).copy()
            array = array.transpose(*sizes, ..., missing_dims="ignore")
            variables[name] = tuple(map(str, array.dims)), array.values
    hidden = [name for name in variables if name in settings]
    for name in hidden:
        del variables[name]

    # The axes come first, and then the other coordinates, as a dataset prints them in this order.
    placed = {name: ((along[name],) if name in along else (), x) for name, x in settings.items()}
    coordinates = {name: placed[name] for name in along} | coordinates | placed
    attributes = {"config": study.config_text(), "seed": seed_text(seed), "study": study.section}
    data = labelled(study, dataset(variables, coordinates, **study.attributes(), **attributes))
    if "nullifier" not in coordinates:  # a short form has one, with no name
        data = data.isel(nullifier=0, missing_dims="ignore")
    _explain_gaps(study, data)
    lines = [*study.warnings(data), *cautions.hidden(hidden)]
    return study.finished(data).assign_attrs(warnings="\n".join(lines))


def _explain_gaps(study: Study, data: xr.Dataset) -> None:
    """Say why a ξ is NaN, in its attribute `comment`, going by the last point at which it is."""
    for stem in ("xi", "xi_joint"):
        if (xi := data.get(f"{stem}_unc_exact")) is None:
            continue
        gaps = xi.isnull() & data["variance_unc_exact"].notnull()
        if not gaps.any():
            continue
        there = data.isel(dict(zip(gaps.dims, np.argwhere(gaps.values)[-1], strict=True)))
        values = {k: there[k].item() if k in there else x for k, x in study.settings().items()}
        values |= {name: there[f"best_{name}"].item() for name in study.intervals}
        point = Point(values, study.options())
        time = there["time"].item() if "time" in there else point.values.get("duration", 1.0)
        if all(np.isfinite(values[name]) for name in study.intervals):
            system = system_of(study.model_at(point))
            comment = why_undefined(system, time).get(f"{stem}_unc")
            for name in (f"{stem}_{kind}{end}" for kind in KINDS for end in ("", "_exact")):
                if comment and name in data:
                    data.variables[name].attrs["comment"] = comment


def labelled(study: Study, data: xr.Dataset) -> xr.Dataset:
    """A copy with the names and units that the settings' fields give. Older files lack some."""
    data = data.copy()
    for name, array in data.variables.items():
        if study.fixed_unit and (row := variable(str(name))) and row.is_time:
            array.attrs["units"] = study.fixed_unit
    for name, attributes in study.labels().items():
        if name in data.coords:
            data.variables[name].attrs = attributes
        elif f"best_{name}" in data:
            words = {key: f"best {text}" for key, text in attributes.items() if key != "units"}
            data.variables[f"best_{name}"].attrs = attributes | words
    return data
