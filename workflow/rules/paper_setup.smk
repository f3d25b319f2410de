"""The files and functions of the targets that reproduce the paper and validate cmm."""

from functools import cache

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
PUBLIC_CODE = (*NUMERICAL_CODE, "api", "paper/paper_jobs.py")
TABLE_CODE = ("paper/quotes.py", "paper/comparisons.py", "paper/paper_jobs.py")


def paper_settings(wildcards):
    """One study's keys and the seed, so that editing a study reruns no other."""
    with reporting():
        keys = Document(PAPER_SETUPS).data
    own_code = wildcards.name == "baselines" and code_digest("paper/figure3.py", wording=True)
    return [keys.get("seed"), keys.get(wildcards.name), own_code]


def quoted_numbers(_):
    return PAPER_QUOTES.read_text(encoding="utf-8")


VALIDATION = f"{RESULTS}/{{effort}}"
VALIDATION_LOGS = f"{LOGS}/{{effort}}"
VALIDATION_STUDIES = ("single_mode", "two_modes", "cutoff_scan", "imperfections")
VALIDATION_FIGURES = ("figure1", "figure2", "imperfections")
VALIDATION_RESULTS = [f"{VALIDATION}/{name}.nc" for name in VALIDATION_STUDIES]
VALIDATION_VERDICTS = [f"{RESULTS}/{name}/passed.txt" for name in ("validation", "validation_small")]
VALIDATION_CODE = ("paper/figure[12].py", "paper/imperfections.py", "paper/validation.py")


wildcard_constraints:
    effort="validation|validation_small",


@cache
def validation_plan(effort):
    """Built on first use, so that other targets need neither its imports nor QuTiP."""
    from cmm.paper.validation import ValidationPlan

    with reporting():
        return ValidationPlan(ROOT / "config" / f"{effort}.yaml")


def validation_config(wildcards):
    return validation_plan(wildcards.effort).config.model_dump_json()


def validation_table(name, caption):
    for kind in ("csv", "md"):
        yield report(
            f"{VALIDATION}/{name}.{kind}",
            caption=f"../report/{caption}.rst",
            category="Validation against QuTiP",
            labels={"target": "{effort}", "shows": f"{name} ({kind})"},
        )
