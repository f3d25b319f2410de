"""The jobs that put points in the store. Each leaves an empty file, named after its points.

ensemble    simulates some points, or a share of a huge one, in dask chunks
bootstrap   resamples those points' trajectories
exact       computes the exact values of some points

An experiment has fit_records, filter_records and measure_witness: see cmm.jobs.experiment_plan.
"""

for stage in STAGES:

    rule:
        name:
            stage
        input:
            earlier_jobs(stage),
            data=data_files(stage),
        output:
            f"{WORK}/{{study}}/{stage}/{{version}}/{{job}}.done",
        log:
            f"{LOGS}/{{study}}/{stage}/{{version}}/{{job}}.log",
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
