"""What is made of a study: its dataset, its figures, its tables and its headline."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cmm.api.variables import Placed, dataset, variable
from cmm.calculations.ensembles import Simulating
from cmm.calculations.model_batch import model_at
from cmm.calculations.points import USUAL, Arrays, Point, parameter_key, plain_name
from cmm.checks import CORES, SEED, checked, seed_text
from cmm.errors import warn
from cmm.execution.stages import compute_parts
from cmm.model.model import system_of
from cmm.reports.tables.catalogue import HEADLINES, TABLES
from cmm.reports.tables.metrics import metric_headline
from cmm.solvers.witness import KINDS, why_undefined
from cmm.studies.grid import GridStudy
from cmm.studies.study import Study
from cmm.studies.warnings import renamed_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(study: GridStudy, seed: int = 0, cores: int = 1) -> xr.Dataset:
    """A study's result, with the workflow's numbers and none of its files."""
    seed, cores = checked("seed", seed, SEED), checked("cores", cores, CORES)
    study.check()
    found = compute_parts(study.parts(seed), getattr(study, "bootstrap", 0), cores)
    data = gather(study, seed, found)
    for line in data.attrs["warnings"].splitlines():
        warn(line)
    return data


def figure(study: Study, name: str, data: xr.Dataset) -> Figure:
    from cmm.reports.plots.figures import FIGURES

    return FIGURES[name](for_reports(study, data))


def table(study: Study, name: str, title: str, data: xr.Dataset) -> dict[str, str]:
    """A table's text, by the ending of its file."""
    (flat, page), data = TABLES[name], for_reports(study, data)
    rows = flat(data).rename(columns=_names_in_files(study))
    return {"csv": rows.to_csv(index=False), "md": page(title, data)}


def headline(study: Study, data: xr.Dataset) -> list[str]:
    """The result in at most three lines."""
    data = for_reports(study, data)
    return (HEADLINES[study.section](data) + metric_headline(data))[:3]


def gather(study: GridStudy, seed: int, results: Mapping[str, Arrays]) -> xr.Dataset:
    """The dataset, from each part's variables in that part's shape.

    A variable's dimensions are the swept settings in their order, and then its own.
    """
    settings = study.settings()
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
            own = row.dimensions if row else ()
            if has_time and row and row.over_time:
                own = ("time", *own)
            array = xr.Variable((*part.dims, *own)[: values.ndim], values)
            for key in (key for key, axis in part.axes.items() if axis != settings[key]):
                own_values = xr.DataArray(array, {key: list(part.axes[key])})  # see `ensembles_at`
                array = own_values.reindex({key: list(study.values(key))}).variable
            if isinstance(part.method, Simulating):  # repeat it along the axes that it ignores
                array = array.set_dims(sizes | dict(array.sizes)).copy()
            array = array.transpose(*sizes, ..., missing_dims="ignore")
            variables[name] = tuple(map(str, array.dims)), array.values

    # The axes come first, and then the other coordinates, as a dataset prints them in this order.
    placed = {name: ((along[name],) if name in along else (), x) for name, x in settings.items()}
    coordinates = {name: placed[name] for name in along} | coordinates | placed
    attributes = {"config": study.config_text(), "seed": seed_text(seed), "study": study.section}
    data = _labelled(study, dataset(variables, coordinates, **study.attributes(), **attributes))
    if "nullifier" not in coordinates:  # a short form has one, with no name
        data = data.isel(nullifier=0, missing_dims="ignore")
    _explain_gaps(study, data)
    names = _names_in_files(study)
    clashes = [name for name in map(str, data) if names.get(name) == f"cmm_{name}"]
    lines = [*study.warnings(data), *renamed_results(clashes)]
    data = study.finished(data.drop_vars([name for name in variables if name.startswith("flag_")]))
    return _renamed(data, names).assign_attrs(warnings="\n".join(lines))


def for_reports(study: Study, data: xr.Dataset) -> xr.Dataset:
    """A result as figures and tables take it: labelled, and with each parameter under its key.

    They do not mention a setting that the study leaves at its `USUAL` value.
    """
    if not isinstance(study, GridStudy):
        return data
    data = _renamed(data, {name: key for key, name in reversed(_names_in_files(study).items())})
    for name, usual in USUAL.items():
        if study.values(name) == (usual,) and name in data and data[name].values.tolist() == usual:
            data = data.drop_vars(name)
    return _labelled(study, data)


def _names_in_files(study: Study) -> dict[str, str]:
    """The name that a user sees, for each name inside the study that differs from it.

    A parameter has the name that its user gave it. Anything of cmm's by that name makes way.
    """
    if not isinstance(study, GridStudy):
        return {}
    names = {f"best_{key}": f"best_{plain_name(key)}" for key in study.intervals}
    own = {key: plain_name(key) for key in study.settings() if key == parameter_key(key)}
    return names | own | {name: f"cmm_{name}" for name in own.values()}


def _renamed(data: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    data = data.rename({old: new for old, new in names.items() if old in data and old != new})
    if efficiency := data.attrs.get("efficiency"):
        data = data.assign_attrs(efficiency=names.get(efficiency, efficiency))
    return data


def _explain_gaps(study: GridStudy, data: xr.Dataset) -> None:
    """Say why a ξ is NaN, in its attribute `comment`. The reason is that of the last such point."""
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
            system = system_of(model_at(point))
            comment = why_undefined(system, time).get(f"{stem}_unc")
            for name in (f"{stem}_{kind}{end}" for kind in KINDS for end in ("", "_exact")):
                if comment and name in data:
                    data.variables[name].attrs["comment"] = comment


def _labelled(study: GridStudy, data: xr.Dataset) -> xr.Dataset:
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
