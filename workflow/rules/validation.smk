"""The targets `validation` and `validation_small`, each named after its config and its folder."""


include: "validation_setup.smk"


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
        code=validation_code(*NUMERICAL_CODE, "paper/validation/*.py"),
    output:
        f"{VALIDATION}/{{check}}.nc",
    log:
        f"{VALIDATION_LOGS}/{{check}}.log",
    wildcard_constraints:
        check="|".join(VALIDATION_STUDIES),
    params:
        script=script("validation_compare"),
        files=lambda wildcards: json.dumps(validation_files(wildcards)),
        config=lambda wildcards: validation_plan(wildcards.effort).config.model_dump_json(),
    conda:
        ENVIRONMENT
    resources:
        runtime=10,
        mem_mb=2000,
    shell:
        "{params.script:q} {wildcards.check} {params.config:q} {params.files:q} {output:q}"
        " >{log:q} 2>&1"


rule validation_figure:
    localrule: True
    input:
        results=VALIDATION_RESULTS,
        code=validation_code("plots/style.py", "paper/validation/figures.py"),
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
        script=script("validation_figure"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.drawing} {output:q} {input.results:q} >{log:q} 2>&1"


rule validation_tables:
    """The checks, and our numbers beside the paper's. The full target adds those of `paper`."""
    localrule: True
    input:
        results=VALIDATION_RESULTS,
        paper=lambda wildcards: [PAPER_TABLES["csv"]] if wildcards.effort == "validation" else [],
        code=validation_code("paper/comparison.py", "paper/validation/*.py"),
    output:
        [
            report(
                f"{VALIDATION}/{table}.{kind}",
                caption=f"../report/validation_{table}.rst",
                category="Validation against QuTiP",
                labels={"target": "{effort}", "shows": f"{table} ({kind})"},
            )
            for table in ("checks", "comparison")
            for kind in ("csv", "md")
        ],
    log:
        f"{VALIDATION_LOGS}/tables.log",
    params:
        script=script("validation_tables"),
        folder=lambda _, output: Path(output[0]).parent,
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {params.folder:q} {input.results:q} {input.paper:q} >{log:q} 2>&1"


rule validation_verdict:
    """Fail on a failed check. It comes last, so that the figures and tables are there to see."""
    localrule: True
    input:
        expand(f"{VALIDATION}/{{name}}.png", name=VALIDATION_FIGURES, allow_missing=True),
        checks=f"{VALIDATION}/checks.csv",
    output:
        f"{VALIDATION}/passed.txt",
    log:
        f"{VALIDATION_LOGS}/verdict.log",
    params:
        script=script("validation_verdict"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {input.checks:q} {output:q} >{log:q} 2>&1"
