"""The targets `validation` and `validation_small`, each named after its config and its folder."""

import json
from functools import cache

from cmm.studies.points import NUMERICAL_CODE

VALIDATION = f"{RESULTS}/{{effort,validation|validation_small}}"
VALIDATION_LOGS = f"{LOGS}/{{effort}}"
VALIDATION_STUDIES = ("single_mode", "two_modes", "cutoff_scan", "dephasing")
VALIDATION_FIGURES = ("trajectories", "convergence", "dephasing")


@cache
def validation_plan(effort):
    """Built on first use, so that other targets need neither its imports nor QuTiP."""
    from cmm.studies.validation.plan import ValidationPlan

    with reporting():
        return ValidationPlan(ROOT / "config" / f"{effort}.yaml")


def validation_files(wildcards):
    return validation_plan(wildcards.effort).files(wildcards.check)


def validation_code(*patterns):
    return lambda _: source_digest(*patterns)


rule validation:
    """Compare cmm with QuTiP, and fail if they disagree."""
    localrule: True
    input:
        f"{RESULTS}/validation/passed.txt",


rule validation_small:
    """The same checks against a rougher reference."""
    localrule: True
    input:
        f"{RESULTS}/validation_small/passed.txt",


rule validation_qutip:
    """Simulate some records in Fock space."""
    output:
        f"{VALIDATION}/qutip/{{run}}.nc",
    log:
        f"{VALIDATION_LOGS}/qutip/{{run}}.log",
    params:
        script=script("validation_qutip"),
        run=lambda w: validation_plan(w.effort).runs[w.run].model_dump_json(exclude_defaults=True),
    conda:
        ENVIRONMENT
    resources:
        runtime=lambda w, attempt: attempt * validation_plan(w.effort).minutes(w.run),
        mem_mb=lambda w, attempt: attempt * validation_plan(w.effort).megabytes(w.run),
    shell:
        "{params.script:q} {params.run:q} {output:q} >{log:q} 2>&1"


rule validation_compare:
    """Give QuTiP's records to cmm."""
    input:
        lambda wildcards: sum(validation_files(wildcards), []),
    output:
        f"{VALIDATION}/{{check,{'|'.join(VALIDATION_STUDIES)}}}.nc",
    log:
        f"{VALIDATION_LOGS}/{{check}}.log",
    params:
        script=script("validation_compare"),
        files=lambda wildcards: json.dumps(validation_files(wildcards)),
        config=lambda wildcards: validation_plan(wildcards.effort).config.model_dump_json(),
        code=validation_code(*NUMERICAL_CODE, "records/record.py", "studies/validation/*.py"),
    conda:
        ENVIRONMENT
    resources:
        runtime=10,
        mem_mb=2000,
    shell:
        "{params.script:q} {wildcards.check} {params.config:q} {params.files:q} {output:q}"
        " >{log:q} 2>&1"
