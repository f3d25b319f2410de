"""What the validation's rules share."""

import json
from functools import cache

VALIDATION = f"{RESULTS}/{{effort}}"
VALIDATION_LOGS = f"{LOGS}/{{effort}}"
VALIDATION_STUDIES = ("single_mode", "two_modes", "cutoff_scan", "dephasing")
VALIDATION_FIGURES = ("figure1", "figure2", "dephasing")
VALIDATION_RESULTS = [f"{VALIDATION}/{name}.nc" for name in VALIDATION_STUDIES]
VALIDATION_VERDICTS = [f"{RESULTS}/{name}/passed.txt" for name in ("validation", "validation_small")]


wildcard_constraints:
    effort="validation|validation_small",


@cache
def validation_plan(effort):
    """Built on first use, so that other targets need neither its imports nor QuTiP."""
    from cmm.paper.validation.plan import ValidationPlan

    with reporting():
        return ValidationPlan(ROOT / "config" / f"{effort}.yaml")


def validation_files(wildcards):
    return validation_plan(wildcards.effort).files(wildcards.check)


def validation_code(*patterns):
    """An input that is new whenever this code or the target's config is."""
    return lambda wildcards: code(
        *patterns, settings=validation_plan(wildcards.effort).config.model_dump()
    )
