"""Gather each study, and draw and tabulate it. These are quick, so they stay on this host."""


rule gather:
    localrule: True
    input:
        lambda wildcards: plan_of(wildcards).pieces,
    output:
        f"{RESULTS}/{{section,sweeps|projections}}/{{study}}.nc",
    log:
        f"{LOGS}/{{study}}/gather_{{section}}.log",
    params:
        script=script("gather"),
        digest=lambda wildcards: plan_of(wildcards).digest,
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.study} >{log:q} 2>&1"


rule figure:
    localrule: True
    input:
        lambda wildcards: plan_of(wildcards).result,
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
        code=source_digest("plots/*.py"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.figure} {input:q} {output:q} >{log:q} 2>&1"


rule lifetime_table:
    localrule: True
    input:
        lambda wildcards: plan_of(wildcards).result,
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
        code=source_digest("studies/tables.py"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.study} {input:q} {output:q} >{log:q} 2>&1"
