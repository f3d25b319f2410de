# mypy: ignore-errors
"""The calls of a Study, until the kinds of study answer them themselves."""

from typing import Annotated

from pydantic import PlainValidator

from cmm.studies import stages
from cmm.studies.gather import config_text, gather
from cmm.studies.kinds import GateSweep, ModelSweep, Projection, Study, sweep_from
from cmm.studies.sweeps import efficiency_axis

SECTIONS = {
    "sweeps": Annotated[
        Study, PlainValidator(sweep_from, json_schema_input_type=GateSweep | ModelSweep)
    ],
    "projections": Projection,
}


def _dataset(self, seed, results):
    parts = {part.name: part for part in self.parts(seed)}
    flat = {
        f"{part}.{name}": x.reshape(-1, *x.shape[len(parts[part].shape) :])
        for part, arrays in results.items()
        for name, x in arrays.items()
    }
    return gather(self, seed, [flat])


def _figure(self, name, data):
    from cmm.plots.figures import FIGURES

    return FIGURES[name](data)


def _table(self, name, title, data):
    from cmm.studies.tables import lifetime_page, lifetime_table

    return {"csv": lifetime_table(data).to_csv(index=False), "md": lifetime_page(title, data)}


Study.section, Projection.section = property(lambda _: "sweeps"), property(lambda _: "projections")
Study.parts, Study.check, Study.config_text = stages.parts_of, stages.check_points, config_text
Study.dataset, Study.figure, Study.table = _dataset, _figure, _table
Study.headline = lambda self, data: []
Study.tables, Projection.tables = property(lambda _: ()), property(lambda _: ("lifetimes",))
Study.figures = property(
    lambda s: ["xi_corr", "recovered"] + ["least_eta"] * bool(efficiency_axis(s))
)
Projection.figures = property(lambda s: ["xi"] + ["dephasing"] * bool(s.noises))
