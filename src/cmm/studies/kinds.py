"""The sections of a config that hold studies. A new kind of study takes one entry here."""

from functools import partial
from typing import Annotated, Any

from pydantic import PlainValidator

from cmm.studies.budget import Budget
from cmm.studies.experiments import Experiment
from cmm.studies.keywords import kind_for
from cmm.studies.project import ModelProjection, Projection
from cmm.studies.study import Study
from cmm.studies.sweep import GateSweep, ModelSweep

# Each section's short form, if it has one, and its form for a user's model.
FORMS: dict[str, tuple[type[Study], ...]] = {
    "sweeps": (GateSweep, ModelSweep),
    "projections": (Projection, ModelProjection),
    "budgets": (Budget,),
    "experiments": (Experiment,),
}


def study_in(section: str, keys: object) -> Study:
    return kind_for(keys, FORMS[section][0], FORMS[section][-1])


# The pydantic annotation of one study of each section.
SECTIONS: dict[str, Any] = {
    section: Annotated[
        Study,
        PlainValidator(partial(study_in, section), json_schema_input_type=forms[0] | forms[-1]),
    ]
    for section, forms in FORMS.items()
}
