"""An experiment's two datasets: one with a value for each point, and one with each shot."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from cmm.api.variables import Placed, dataset, model_labels, placed
from cmm.calculations.points import Arrays, named
from cmm.checks import seed_text
from cmm.execution.data_files import DataFile
from cmm.model.model import model_text
from cmm.studies.experiments import Experiment, Values
from cmm.studies.measuring import joined_shots, unpacked


class PointAnswers(NamedTuple):
    """A point, and the answers of its steps in `measuring`."""

    values: Values
    paths: Sequence[str]
    fits: Sequence[Arrays]  # none, or one
    batches: Sequence[Arrays]
    measured: Sequence[Arrays]  # one


def experiment_datasets(
    study: Experiment,
    seed: int,
    points: Sequence[PointAnswers],
    listing: Mapping[str, Sequence[DataFile]],
) -> list[xr.Dataset]:
    """`listing` has the study's files by their key in the config, with the vacuum's among them."""
    files = list({x.path: x for key in ("files", *listing) for x in listing[key]}.values())
    shots = _each_shot(study, points, {file.path: i for i, file in enumerate(files)})
    about_files = {
        "checksum": np.array([file.checksum for file in files], object),
        "file_shots": np.bincount(np.asarray(shots["file_index"][1]), minlength=len(files)),
    }
    # A file system may hold names that are not valid Unicode, and NetCDF cannot.
    names = np.array([_storable(file.path) for file in files], object)
    labels = {"file": names, **model_labels(study.model)}
    attributes: dict[str, str | float] = {"model": model_text(study.model_at(points[0].values))}
    attributes |= {"feedforward": study.feedforward, "witness": study.witness}
    if unit := points[0].batches[0]["time_unit"].item():
        attributes["time_unit"] = unit
    for dims, values in shots.values():
        modes = {dim: np.shape(values)[i] for i, dim in enumerate(dims) if dim.endswith("mode")}
        labels |= {dim: np.arange(1, size + 1) for dim, size in modes.items()}
    per_shot = dataset(shots | placed(about_files), labels, **attributes)

    lines = [*_warnings_of_files(study, listing["files"]), *_warnings_of_points(points)]
    attributes |= {"config": study.config_text(), "seed": seed_text(seed), "study": study.section}
    attributes |= {"bootstrap": study.bootstrap, "warnings": _storable("\n".join(lines))}
    listed = dataset(placed(about_files), labels, **attributes)
    result = xr.merge([listed, _on_a_grid(study, points)], combine_attrs="override")
    return [result, per_shot.set_coords(study.dimensions)]


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _on_a_grid(study: Experiment, points: Sequence[PointAnswers]) -> xr.Dataset:
    """The points' variables, with a dimension for each name in braces. A gap has 0 shots."""
    found = [unpacked(point.measured[0]).reset_coords(drop=True) for point in points]
    if not study.dimensions:
        return found[0]
    data = xr.concat(
        found, "(point)", data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )
    for name in study.dimensions:
        values = [point.values[name] for point in points]
        data = data.assign_coords({name: ("(point)", values)})
    if len(study.dimensions) == 1:
        data = data.swap_dims({"(point)": study.dimensions[0]})
    else:
        data = data.set_index({"(point)": study.dimensions})  # type: ignore[dict-item]
        data = data.unstack("(point)", fill_value=dict.fromkeys(data, np.nan) | {"shot_count": 0})
    return data.transpose(*study.dimensions, ...)


def _each_shot(
    study: Experiment, points: Sequence[PointAnswers], numbers: Mapping[str, int]
) -> dict[str, Placed]:
    """The shots of all points, one after another. `numbers` has each file's place in the list."""
    parts = []
    for point in points:
        rows = joined_shots(point.batches, point.paths, study.degrees)
        rows["file_index"] = np.array([numbers[path] for path in point.paths])[rows["file_index"]]
        count = len(rows["place"])
        parts.append(rows | {name: np.full(count, x) for name, x in point.values.items()})
    variables = {}
    for name, like in {name: x for part in parts for name, x in part.items()}.items():
        # A point whose files hold no record has no μ.
        blank = (np.full((len(part["place"]), *like.shape[1:]), np.nan) for part in parts)
        variables[name] = np.concatenate(
            [x.get(name, y) for x, y in zip(parts, blank, strict=True)]
        )
    own: dict[str, Placed] = {name: (("shot",), variables.pop(name)) for name in study.dimensions}
    final = {x: (("shot", "mode"), variables.pop(x)) for x in ("angle", "outcome") if study.outcome}
    return placed(variables, "shot") | final | own


def _warnings_of_files(study: Experiment, files: Sequence[DataFile]) -> Iterator[str]:
    for name in study.dimensions:
        if name not in study.model.parameters:
            yield f"{name} is no parameter of the model, so it only sorts the files into points"
    first: dict[str, str] = {}
    copies = [x for x in files if first.setdefault(x.checksum, x.path) != x.path]
    if copies:
        more = f", and {len(copies) - 1} more files are copies too" if len(copies) > 1 else ""
        yield (
            f"{copies[0].path} is a copy of {first[copies[0].checksum]}{more}. Shots that count "
            "twice make the errors too small; remove the copies"
        )


def _warnings_of_points(points: Sequence[PointAnswers]) -> Iterator[str]:
    """Each point's warnings. Of those that differ only in their file and numbers, one is given."""
    for point in points:
        kinds: dict[str, list[str]] = {}
        for answer in (*point.fits, *point.batches, *point.measured):
            for line in answer["warnings"].tolist():
                kind = re.sub(r"\S*[\d/.]\S*", "", line)
                kinds.setdefault(kind, []).append(line)
        place = f"at {named(point.values)}: " if point.values else ""
        for lines in kinds.values():
            others = len(set(lines)) - 1
            yield place + lines[0] + (f" ({others} more like this)" if others else "")
