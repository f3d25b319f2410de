"""config -> ensemble jobs -> bootstrap jobs -> one NetCDF per study -> figures and tables"""


include: "workflow/rules/setup.smk"


report: "workflow/report/workflow.rst"


rule all:
    default_target: True
    localrule: True
    input:
        RUN.targets(),


include: "workflow/rules/points.smk"
include: "workflow/rules/results.smk"
include: "workflow/rules/paper.smk"
include: "workflow/rules/validation.smk"


onstart:
    with reporting():
        RUN.reach_scheduler()


onsuccess:
    print(RUN.report(), file=sys.stderr)
