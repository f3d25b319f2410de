"""The config, and what every rule shares."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from cmm.errors import reporting
from cmm.jobs.plan import STAGES, WORK
from cmm.jobs.session import Session
from cmm.jobs.snakemake_link import Host
from cmm.jobs.staleness import NUMERICAL_CODE, RESULTS, code_digest
from cmm.runtime.digests import digest

HOST = Host(workflow)
ROOT = HOST.folder.parents[1]
LOGS = RESULTS / "logs"
MODULE = __name__ if HOST.is_module else None

# Every job runs in the Python that runs Snakemake, as that holds cmm. So conda has nothing to build.
ENVIRONMENT = None if HOST.uses_conda else str(ROOT / "environment.yml")

with reporting():
    SESSION = Session(HOST, config, ROOT / "config" / "config.yaml", MODULE)
PLANS = SESSION.run.plans


envvars:
    SESSION.variable,
    "HDF5_USE_FILE_LOCKING",


wildcard_constraints:
    study="|".join(PLANS) or "(?!)",
    version="[0-9a-f]+",
    job="[0-9a-fo-]+",


def step(function, *words):
    """A command for `shell` that calls "module:function", and writes receipts for its results.

    Snakemake's own `script` is not used, because it fails if Python's path holds a space.
    """

    def command(wildcards, input):
        signed = ["--stamp", str(input.stamp)] if hasattr(input, "stamp") else []
        return [sys.executable, "-m", "cmm.jobs", *signed, function, *words]

    return command


def stamp(rule, *code, settings=lambda wildcards: None):
    """An input that makes a job due when this code or these settings change, or a file is damaged.

    `code` names packages of cmm, or files in it. cmm.jobs.staleness explains stamps.
    """

    def path(wildcards):
        recipe = digest([code and code_digest(*code, wording=True), settings(wildcards)])
        return local(SESSION.stamp(outputs_of(rule, wildcards), recipe))

    return path


def study_stamp(rule, wildcards, study, recipe):
    """The same for the results of a study, whose plan knows their recipes."""
    return local(SESSION.stamp(outputs_of(rule, wildcards), recipe, study))


def outputs_of(rule, wildcards):
    return [str(file).format(**wildcards) for file in getattr(rules, rule).output]


def minutes(first):
    """A `runtime` that doubles on each retry. `first` is a number, or a function of the wildcards."""
    return lambda wildcards, attempt: SESSION.minutes(
        first(wildcards) if callable(first) else first, attempt
    )


def job_threads(stage):
    return lambda wildcards: SESSION.threads(wildcards.study, stage)


def job_minutes(stage):
    return lambda w, threads, attempt: SESSION.job_minutes(w.study, stage, w.job, threads, attempt)


def job_megabytes(stage):
    return lambda w, threads, attempt: SESSION.job_megabytes(w.study, stage, w.job, threads, attempt)


def earlier_jobs(stage):
    return lambda w: SESSION.inputs(w.study, stage, w.job)


def data_files(stage):
    """The user's files that a job reads. Their checksums are in its name, so dates do not count.

    Snakemake would take braces or angle brackets in a name for a placeholder, and cannot log every
    character. Such a file is read and followed like the others, but is not shown to Snakemake.
    """

    def files(wildcards):
        paths = PLANS[wildcards.study].data_read_by(stage, wildcards.job)
        plain = (path for path in paths if path.isprintable() and not set(path) & set("{}<>"))
        return [ancient(local(path)) for path in plain]

    return files


def last_markers(wildcards):
    return PLANS[wildcards.study].last_markers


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
    if not HOST.only_reporting:
        return targets
    for name in SESSION.outdated():
        print(f"warning: {name}: the report shows an earlier config; run this one", file=sys.stderr)
    return list(filter(os.path.exists, [*targets, *PAPER_RESULTS, *VALIDATION_VERDICTS]))
