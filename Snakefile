"""config -> ensemble jobs -> bootstrap jobs -> one NetCDF per study -> figures and tables"""


include: "workflow/rules/setup.smk"


report: "workflow/report/workflow.rst"


rule all:
    default_target: not MODULE
    localrule: True
    input:
        default_targets,


include: "workflow/rules/points.smk"
include: "workflow/rules/results.smk"
include: "workflow/rules/paper.smk"
include: "workflow/rules/validation.smk"


SESSION.adopt(rules)


onstart:
    with reporting():
        SESSION.start()


onsuccess:
    with reporting():
        SESSION.end()


onerror:
    with suppress(OSError):
        SESSION.end()
