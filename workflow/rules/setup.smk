"""The config, and what every rule shares."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from cmm.errors import reporting
from cmm.jobs.plan import WORK
from cmm.jobs.session import Session
from cmm.jobs.staleness import NUMERICAL_CODE, RESULTS, code_digest
from cmm.runtime.digests import digest

ROOT = Path(workflow.current_basedir.get_path_or_uri(secret_free=True)).resolve().parents[1]
LOGS = RESULTS / "logs"
MODULE = None if workflow.modifier.is_main_snakefile() else __name__

# Every job runs in the Python that runs Snakemake, as that holds cmm. So conda has nothing to build.
deployed = getattr(workflow.deployment_settings, "deployment_method", ())
ENVIRONMENT = None if "CONDA" in {x.name for x in deployed} else str(ROOT / "environment.yml")

with reporting():
    SESSION = Session(workflow, config, ROOT / "config" / "config.yaml", MODULE)
PLANS = SESSION.run.plans


envvars:
    SESSION.variable,
    "HDF5_USE_FILE_LOCKING",


wildcard_constraints:
    study="|".join(PLANS) or "(?!)",
    job="[0-9a-f]+/[0-9of-]+",


def step(function, *words):
    """A command for `shell` that calls "module:function", and then signs the stamp's results.

    Snakemake's own `script` fails if Python's path holds a space.
    """

    def command(wildcards, input):
        signed = ["--stamp", str(input.stamp)] if hasattr(input, "stamp") else []
        return [sys.executable, "-m", "cmm.jobs", *signed, function, *words]

    return command


def stamp(rule, *code, settings=lambda wildcards: None, study=lambda wildcards: None):
    """The input that makes a job due when this code or these settings change, or a file is damaged.

    `code` is patterns within the package. See cmm.jobs.staleness.
    """

    def path(wildcards):
        outputs = [str(file).format(**wildcards) for file in getattr(rules, rule).output]
        recipe = digest([code and code_digest(*code, labels=True), settings(wildcards)])
        return local(SESSION.stamp(outputs, recipe, study(wildcards)))

    return path


def minutes(first):
    """A `runtime` that starts from this number, or function of the wildcards, and grows on retries."""
    return lambda wildcards, attempt: SESSION.minutes(
        first(wildcards) if callable(first) else first, attempt
    )


def job_threads(stage):
    return lambda wildcards: SESSION.threads(wildcards.study, stage)


def job_minutes(stage):
    return lambda w, threads, attempt: SESSION.job_minutes(w.study, stage, w.job, threads, attempt)


def job_megabytes(stage):
    return lambda w, threads, attempt: SESSION.job(w.study, stage, w.job).megabytes(threads, attempt)


def simulations(wildcards):
    job = SESSION.job(wildcards.study, "bootstrap", wildcards.job)
    return PLANS[wildcards.study].ensemble_markers(job.points)


def last_markers(wildcards):
    markers = PLANS[wildcards.study].markers
    return markers["bootstrap"] + markers["exact"]


def reported(plan):
    """A study's figures and tables. Each has the caption of its name, if there is one."""
    for name, stem in (*plan.figures.items(), *plan.tables.items()):
        caption = ROOT / "workflow" / "report" / "studies" / f"{name}.rst"
        for path in (path for path in plan.shown if path.rpartition(".")[0] == stem):
            kind = path.rpartition(".")[2]
            yield path if kind == "pdf" else report(
                path,
                caption=str(caption) if caption.exists() else None,
                category="Studies",
                labels={"study": plan.name, "shows": name if kind == "png" else f"{name} ({kind})"},
            )


def default_targets(_):
    """The config's results. A report shows all that has been made, whichever target made it."""
    targets = SESSION.run.targets()
    options = {word.partition("=")[0] for word in sys.argv}
    if "--report" not in options or "--report-after-run" in options:
        return targets
    for name in SESSION.outdated():
        print(f"warning: {name}: the report shows an earlier config; run this one", file=sys.stderr)
    return list(filter(os.path.exists, [*targets, *PAPER_RESULTS, *VALIDATION_VERDICTS]))
