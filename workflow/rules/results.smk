"""Gather each study, and draw and tabulate it. These are quick, so they stay on this host."""

from cmm.studies.kinds import SECTIONS

EXPERIMENTS = SESSION.run.config.experiments


rule gather:
    localrule: True
    input:
        last_markers,
        stamp=lambda w: study_stamp("gather", w, w.study, PLANS[w.study].recipe),
    output:
        f"{RESULTS}/{{section}}/{{study}}.nc",
    log:
        f"{LOGS}/{{study}}/gather_{{section}}.log",
    wildcard_constraints:
        section="|".join(sorted(SECTIONS.keys() - {"experiments"})),
    params:
        command=step("cmm.jobs.study_jobs:gather", SESSION.variable),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} {wildcards.study} {output:q} >{log:q} 2>&1"


rule gather_experiment:
    """An experiment has a second dataset, with a row for each shot."""
    localrule: True
    input:
        last_markers,
        stamp=lambda w: study_stamp("gather_experiment", w, w.study, PLANS[w.study].recipe),
    output:
        f"{RESULTS}/experiments/{{study}}.nc",
        f"{RESULTS}/experiments/{{study}}_shots.nc",
    log:
        f"{LOGS}/{{study}}/gather_experiments.log",
    wildcard_constraints:
        study="|".join(EXPERIMENTS) or "(?!)",
    params:
        command=step("cmm.jobs.study_jobs:gather", SESSION.variable),
    conda:
        ENVIRONMENT
    shell:
        "{params.command:q} {wildcards.study} {output:q} >{log:q} 2>&1"


# One job makes all of a study's figures and tables, as starting takes longer than drawing.
for plan in (plan for plan in PLANS.values() if plan.shown):

    rule:
        name:
            f"show_{plan.name}"
        localrule: True
        input:
            data=plan.result,
            stamp=lambda w, plan=plan: study_stamp(
                f"show_{plan.name}", w, plan.name, plan.recipes[plan.shown[0]]
            ),
        output:
            list(reported(plan)),
        log:
            f"{LOGS}/{plan.name}/show.log",
        params:
            command=step("cmm.jobs.study_jobs:show", SESSION.variable, plan.name),
            study=plan.name,  # for the captions in a report
        conda:
            ENVIRONMENT
        shell:
            "{params.command:q} {input.data:q} >{log:q} 2>&1"
