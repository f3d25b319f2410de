"""The jobs that put points in the store. Each leaves an empty file, named after its points.

ensemble    simulates some points, or a share of a huge one, in dask chunks
bootstrap   resamples those points' trajectories
exact       computes the exact values of some points
"""

for stage in STAGES:

    rule:
        name:
            stage
        input:
            simulations if stage == "bootstrap" else [],
        output:
            f"{WORK}/{{study}}/{stage}/{{job}}.done",
        log:
            f"{LOGS}/{{study}}/{stage}/{{job}}.log",
        params:
            command=step("cmm.jobs.study_jobs:points", SESSION.variable),
            stage=stage,
        conda:
            ENVIRONMENT
        threads: job_threads(stage)
        resources:
            runtime=job_minutes(stage),
            mem_mb=job_megabytes(stage),
        shell:
            "{params.command:q} {wildcards.study} {params.stage} {output:q} {threads} >{log:q} 2>&1"
