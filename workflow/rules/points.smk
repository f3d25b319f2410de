"""The jobs that put points in the store. Each leaves an empty file, named after its points."""

RUN_JOB = "{params.command:q} {wildcards.study} {params.stage} {output:q} {threads} >{log:q} 2>&1"
POINTS = step("cmm.jobs.study_jobs:points", SESSION.variable)


rule ensemble:
    """Simulate some points, or a share of a huge one, in dask chunks."""
    output:
        f"{WORK}/{{study}}/ensemble/{{job}}.done",
    log:
        f"{LOGS}/{{study}}/ensemble/{{job}}.log",
    params:
        command=POINTS,
        stage="ensemble",
    conda:
        ENVIRONMENT
    threads: job_threads("ensemble")
    resources:
        runtime=job_minutes("ensemble"),
        mem_mb=job_megabytes("ensemble"),
    shell:
        RUN_JOB


rule bootstrap:
    """Resample some points' trajectories."""
    input:
        simulations,
    output:
        f"{WORK}/{{study}}/bootstrap/{{job}}.done",
    log:
        f"{LOGS}/{{study}}/bootstrap/{{job}}.log",
    params:
        command=POINTS,
        stage="bootstrap",
    conda:
        ENVIRONMENT
    threads: job_threads("bootstrap")
    resources:
        runtime=job_minutes("bootstrap"),
        mem_mb=job_megabytes("bootstrap"),
    shell:
        RUN_JOB


rule exact:
    """Compute the exact values of some points."""
    output:
        f"{WORK}/{{study}}/exact/{{job}}.done",
    log:
        f"{LOGS}/{{study}}/exact/{{job}}.log",
    params:
        command=POINTS,
        stage="exact",
    conda:
        ENVIRONMENT
    threads: job_threads("exact")
    resources:
        runtime=job_minutes("exact"),
        mem_mb=job_megabytes("exact"),
    shell:
        RUN_JOB
