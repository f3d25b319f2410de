"""The jobs that compute points. A job's name holds a hash of its settings and of the numerical code."""

RUN_JOB = (
    "{params.script:q} {wildcards.study} {params.stage} {wildcards.job} {output:q} {threads}"
    " >{log:q} 2>&1"
)


rule ensemble:
    """Simulate some points, or a share of a huge one, in dask chunks."""
    output:
        f"{WORK}/{{study}}/ensemble/{{job}}.nc",
    log:
        f"{LOGS}/{{study}}/ensemble/{{job}}.log",
    params:
        script=script("job"),
        stage="ensemble",
    conda:
        ENVIRONMENT
    threads: lambda wildcards: plan_of(wildcards).threads("ensemble")
    resources:
        runtime=runtime("ensemble"),
        mem_mb=memory("ensemble"),
    shell:
        RUN_JOB


rule bootstrap:
    """Resample some points' trajectories, in dask chunks."""
    input:
        lambda wildcards: plan_of(wildcards).ensemble_files(
            job_of(wildcards, "bootstrap").points
        ),
    output:
        f"{WORK}/{{study}}/bootstrap/{{job}}.nc",
    log:
        f"{LOGS}/{{study}}/bootstrap/{{job}}.log",
    params:
        script=script("job"),
        stage="bootstrap",
    conda:
        ENVIRONMENT
    threads: lambda wildcards: plan_of(wildcards).threads("bootstrap")
    resources:
        runtime=runtime("bootstrap"),
        mem_mb=memory("bootstrap"),
    shell:
        RUN_JOB


rule exact:
    """Compute the exact values of some points."""
    output:
        f"{WORK}/{{study}}/exact/{{job}}.nc",
    log:
        f"{LOGS}/{{study}}/exact/{{job}}.log",
    params:
        script=script("job"),
        stage="exact",
    conda:
        ENVIRONMENT
    threads: lambda wildcards: plan_of(wildcards).threads("exact")
    resources:
        runtime=runtime("exact"),
        mem_mb=memory("exact"),
    shell:
        RUN_JOB
