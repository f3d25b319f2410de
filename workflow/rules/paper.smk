"""The target `paper`: its Figures 3, 4 and 5 and their numbers, whatever the run's own config."""

from cmm.checks.document import Document

PAPER = RESULTS / "paper"
PAPER_SETUPS = ROOT / "config" / "paper.yaml"
PAPER_QUOTES = ROOT / "config" / "paper_quotes.yaml"
# The studies that each figure shows.
PAPER_FIGURES = {
    "3": ("course", "baselines", "map"),
    "4": ("cubic", "quartic", "quintic", "triad"),
    "5": ("hardware",),
}
PAPER_STUDIES = {name: f"{PAPER}/{name}.nc" for names in PAPER_FIGURES.values() for name in names}
PAPER_TABLES = {kind: f"{PAPER}/comparison.{kind}" for kind in ("csv", "md")}
PAPER_RESULTS = [
    *expand(f"{PAPER}/figure{{number}}.{{kind}}", number=PAPER_FIGURES, kind=("png", "pdf")),
    *PAPER_TABLES.values(),
]


rule paper:
    localrule: True
    input:
        PAPER_RESULTS,
        PAPER_STUDIES.values(),


rule paper_study:
    input:
        lambda wildcards: code(
            *NUMERICAL_CODE,
            "studies/sweep.py",
            "studies/gather.py",
            "paper/setups.py",
            "paper/baselines.py",
            # One study's keys and the seed, so that editing a study reruns no other.
            settings=[Document(PAPER_SETUPS).data.get(key) for key in ("seed", wildcards.name)],
        ),
    output:
        f"{PAPER}/{{name}}.nc",
    log:
        f"{LOGS}/paper/{{name}}.log",
    wildcard_constraints:
        name="|".join(PAPER_STUDIES),
    params:
        script=script("paper_study"),
        file=lambda _: PAPER_SETUPS,
    conda:
        ENVIRONMENT
    resources:
        runtime=lambda _, attempt: 10 * attempt,
        mem_mb=lambda _, attempt: 1500 * attempt,
    shell:
        "{params.script:q} {params.file:q} {wildcards.name} {output:q} {threads} >{log:q} 2>&1"


rule paper_figure:
    localrule: True
    input:
        studies=lambda wildcards: [PAPER_STUDIES[name] for name in PAPER_FIGURES[wildcards.number]],
        code=lambda _: code("plots/**/*.py"),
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
        script=script("paper_figure"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {wildcards.number} {output:q} {input.studies:q} >{log:q} 2>&1"


rule paper_comparison:
    localrule: True
    input:
        quotes=PAPER_QUOTES,
        studies=PAPER_STUDIES.values(),
        code=lambda _: code("paper/comparison.py", "paper/*.py"),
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
        script=script("paper_comparison"),
    conda:
        ENVIRONMENT
    shell:
        "{params.script:q} {output:q} {input.quotes:q} {input.studies:q} >{log:q} 2>&1"
