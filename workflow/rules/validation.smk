"""The targets `validation` and `validation_small`, each named after its config and its folder."""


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
    """Simulate some records in Fock space, or solve some coupled density matrices."""
    input:
        stamp=stamp("validation_qutip"),
    output:
        f"{VALIDATION}/qutip/{{run}}.nc",
    log:
        f"{VALIDATION_LOGS}/qutip/{{run}}.log",
    params:
        command=step("cmm.paper.paper_jobs:reference"),
        run=lambda w: validation_plan(w.effort).words(w.run),
    conda:
        ENVIRONMENT
    resources:
        runtime=minutes(lambda w: validation_plan(w.effort).minutes(w.run)),
        mem_mb=lambda w, attempt: attempt * validation_plan(w.effort).megabytes(w.run),
    shell:
        "{params.command:q} {params.run:q} {output:q} >{log:q} 2>&1"


rule validation_compare:
    """Set cmm beside those runs."""
    input:
        runs=lambda w: validation_plan(w.effort).files[w.check],
        stamp=stamp("validation_compare", *PUBLIC_CODE, *VALIDATION_CODE, settings=validation_config),
    output:
        f"{VALIDATION}/{{check}}.nc",
    log:
        f"{VALIDATION_LOGS}/{{check}}.log",
    wildcard_constraints:
        check="|".join(VALIDATION_STUDIES),
    params:
        command=step("cmm.paper.paper_jobs:compare"),
        config=validation_config,
    conda:
        ENVIRONMENT
    resources:
        runtime=minutes(15),
        mem_mb=3000,
    shell:
        "{params.command:q} {params.config:q} {wildcards.check} {output:q} {input.runs:q}"
        " >{log:q} 2>&1"


rule validation_figure:
    localrule: True
    input:
        results=VALIDATION_RESULTS,
        stamp=stamp("validation_figure", "reports/plots/style.py", *VALIDATION_CODE),
    output:
        png=report(
            f"{VALIDATION}/{{drawing}}.png",
            caption="../report/validation_figure.rst",
            category="Validation against QuTiP",
            labels={"target": "{effort}", "shows": "{drawing}"},
        ),
        pdf=f"{VALIDATION}/{{drawing}}.pdf",
    log:
        f"{VALIDATION_LOGS}/draw_{{drawing}}.log",
    wildcard_constraints:
        drawing="|".join(VALIDATION_FIGURES),
    params:
        command=step("cmm.paper.paper_jobs:figure"),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} {wildcards.drawing} {output:q} {input.results:q} >{log:q} 2>&1"


rule validation_comparison:
    """Our numbers beside the paper's. The full target adds those of `paper`."""
    localrule: True
    input:
        results=VALIDATION_RESULTS,
        paper=lambda w: list(PAPER_STUDIES.values()) if w.effort == "validation" else [],
        stamp=stamp("validation_comparison", *TABLE_CODE, settings=quoted_numbers),
    output:
        list(validation_table("comparison", "paper_comparison")),
    log:
        f"{VALIDATION_LOGS}/comparison.log",
    params:
        command=step("cmm.paper.paper_jobs:comparison", str(PAPER_QUOTES)),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} {output:q} {input.results:q} {input.paper:q} >{log:q} 2>&1"


rule validation_checks:
    localrule: True
    input:
        results=VALIDATION_RESULTS,
        stamp=stamp("validation_checks", *TABLE_CODE, *VALIDATION_CODE),
    output:
        list(validation_table("checks", "validation_checks")),
    log:
        f"{VALIDATION_LOGS}/checks.log",
    params:
        command=step("cmm.paper.paper_jobs:checks"),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} {output:q} {input.results:q} >{log:q} 2>&1"


rule validation_verdict:
    """Fail on a failed check. It comes last, so that the figures and tables are there to see."""
    localrule: True
    input:
        expand(f"{VALIDATION}/{{name}}.png", name=VALIDATION_FIGURES, allow_missing=True),
        f"{VALIDATION}/comparison.csv",
        checks=f"{VALIDATION}/checks.csv",
        stamp=stamp("validation_verdict", *TABLE_CODE),
    output:
        f"{VALIDATION}/passed.txt",
    log:
        f"{VALIDATION_LOGS}/verdict.log",
    params:
        command=step("cmm.paper.paper_jobs:verdict"),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} {input.checks:q} {output:q} >{log:q} 2>&1"
