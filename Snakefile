"""config -> ensemble jobs -> bootstrap jobs -> one NetCDF per study -> figures and tables"""


include: "workflow/rules/setup.smk"


report: "workflow/report/workflow.rst"


rule all:
    default_target: True
    localrule: True
    input:
        default_targets,


include: "workflow/rules/points.smk"
include: "workflow/rules/results.smk"
include: "workflow/rules/paper.smk"
include: "workflow/rules/validation.smk"


# This follows the includes, so that the account and the partition reach every rule.
for each in workflow.rules:
    each.resources.update(RUN.slurm_resources())


onstart:
    with reporting():
        RUN.start([(job.output, job.input) for job in workflow.dag.needrun_jobs()])


onsuccess:
    print(RUN.report(), file=sys.stderr)
