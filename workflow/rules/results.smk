"""Gather each study, and draw and tabulate it. These are quick, so they stay on this host."""

STAMPS = {name: stamp(plan.digest) for name, plan in RUN.plans.items()}


rule gather:
    localrule: True
    input:
        lambda wildcards: plan_of(wildcards).pieces,
        lambda wildcards: STAMPS[wildcards.study],
    output:
        f"{RESULTS}/{{section,sweeps|projections}}/{{study}}.nc",
    log:
        f"{LOGS}/{{study}}/gather_{{section}}.log",
    params:
        script=script("gather"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.study} >{log:q} 2>&1"


rule figure:
    localrule: True
    input:
        data=lambda wildcards: plan_of(wildcards).result,
        code=code("plots/**/*.py"),
    output:
        png=report(
            f"{RESULTS}/figures/{{study}}_{{figure}}.png",
            caption="../report/figure.rst",
            category="Sweeps and projections",
            labels={"study": "{study}", "shows": "{figure}"},
        ),
        pdf=f"{RESULTS}/figures/{{study}}_{{figure}}.pdf",
    log:
        f"{LOGS}/{{study}}/figure_{{figure}}.log",
    params:
        script=script("figure"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.figure} {input.data:q} {output:q} >{log:q} 2>&1"


rule lifetime_table:
    localrule: True
    input:
        data=lambda wildcards: plan_of(wildcards).result,
        code=code("studies/tables.py"),
    output:
        [
            report(
                f"{RESULTS}/tables/{{study}}_lifetimes.{kind}",
                caption="../report/lifetimes.rst",
                category="Sweeps and projections",
                labels={"study": "{study}", "shows": f"lifetimes ({kind})"},
            )
            for kind in ("csv", "md")
        ],
    log:
        f"{LOGS}/{{study}}/lifetime_table.log",
    params:
        script=script("lifetimes"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.study} {input.data:q} {output:q} >{log:q} 2>&1"
