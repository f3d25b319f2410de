"""The config, and what every rule shares."""

import os
import sys
from pathlib import Path

from cmm.errors import reporting
from cmm.jobs.plan import FIGURES, RESULTS, WORK
from cmm.studies.points import NUMERICAL_CODE, digest, source_digest
from cmm.jobs.run import SNAPSHOT, Run
from cmm.jobs.stamps import stamp

ROOT = Path(workflow.basedir)
ENVIRONMENT = str(ROOT / "environment.yml")
LOGS = RESULTS / "logs"

# cmm reads the file itself: Snakemake's reader takes 1e-3 for text and merges in the default.
with reporting():
    if workflow.is_main_process:
        default = os.environ.get("CMM_CONFIG") or ROOT / "config" / "config.yaml"
        settings = workflow.config_settings
        RUN = Run.begin(settings.configfiles or [default], settings.config)
        if workflow.output_settings.dryrun:
            print(RUN.estimate(), file=sys.stderr)
    else:
        RUN = Run.joined()


envvars:
    SNAPSHOT,


wildcard_constraints:
    study="|".join(RUN.plans) or "(?!)",
    job="[0-9a-f]+/[0-9of-]+",
    figure="|".join(FIGURES),


def script(name):
    """A command for `shell`. Snakemake's own `script` fails if Python's path holds a space."""
    return lambda _: [sys.executable, str(ROOT / "workflow" / "scripts" / f"{name}.py")]


def code(*patterns, settings=None):
    """An input that is new whenever these files of the package are, or these settings."""
    return stamp(digest([source_digest(*patterns), settings]))


def default_targets(_):
    """The config's results. A report shows all that has been made, whichever target made it."""
    options = {word.partition("=")[0] for word in sys.argv}
    if "--report" not in options or "--report-after-run" in options:
        return RUN.targets()
    for name in RUN.outdated():
        print(f"warning: {name}: the report shows an earlier config; run this one", file=sys.stderr)
    return list(filter(os.path.exists, [*RUN.targets(), *PAPER_RESULTS, *VALIDATION_VERDICTS]))


def plan_of(wildcards):
    return RUN.plans[wildcards.study]


def job_of(wildcards, stage):
    return plan_of(wildcards).job(stage, wildcards.job)


def runtime(stage):
    return lambda wildcards, threads, attempt: job_of(wildcards, stage).minutes(threads, attempt)


def memory(stage):
    return lambda wildcards, threads, attempt: job_of(wildcards, stage).megabytes(threads, attempt)
