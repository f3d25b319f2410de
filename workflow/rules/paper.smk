"""The target `paper`: its Figures 3, 4 and 5 and their numbers, whatever the run's own config."""


include: "paper_setup.smk"


rule paper:
    localrule: True
    input:
        PAPER_RESULTS,
        PAPER_STUDIES.values(),


rule paper_study:
    input:
        stamp=stamp("paper_study", *PUBLIC_CODE, settings=paper_settings),
    output:
        f"{PAPER}/{{name}}.nc",
    log:
        f"{LOGS}/paper/{{name}}.log",
    wildcard_constraints:
        name="|".join(PAPER_STUDIES),
    params:
        command=step("cmm.paper.paper_jobs:study", str(PAPER_SETUPS)),
    conda:
        ENVIRONMENT
    resources:
        runtime=minutes(10),
        mem_mb=lambda _, attempt: 1500 * attempt,
    shell:
        "{params.command:q} {wildcards.name} {output:q} {threads} >{log:q} 2>&1"


rule paper_figure:
    localrule: True
    input:
        studies=lambda wildcards: [PAPER_STUDIES[name] for name in PAPER_FIGURES[wildcards.number]],
        stamp=stamp("paper_figure", "reports/plots/style.py", "paper/figure[345].py", "paper/marks.py"),
    output:
        png=report(
            f"{PAPER}/figure{{number}}.png",
            caption="../report/paper_figure.rst",
            category="The paper's studies",
            labels={"shows": "Figure {number}"},
        ),
        pdf=f"{PAPER}/figure{{number}}.pdf",
    log:
        f"{LOGS}/paper/figure{{number}}.log",
    wildcard_constraints:
        number="|".join(PAPER_FIGURES),
    params:
        command=step("cmm.paper.paper_jobs:figure"),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} figure{wildcards.number} {output:q} {input.studies:q} >{log:q} 2>&1"


rule paper_comparison:
    localrule: True
    input:
        studies=PAPER_STUDIES.values(),
        stamp=stamp("paper_comparison", *TABLE_CODE, settings=quoted_numbers),
    output:
        [
            report(
                path,
                caption="../report/paper_comparison.rst",
                category="The paper's studies",
                labels={"shows": f"Quoted numbers ({kind})"},
            )
            for kind, path in PAPER_TABLES.items()
        ],
    log:
        f"{LOGS}/paper/comparison.log",
    params:
        command=step("cmm.paper.paper_jobs:comparison", str(PAPER_QUOTES)),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} {output:q} {input.studies:q} >{log:q} 2>&1"
