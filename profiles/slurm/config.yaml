# Set slurm_account and slurm_partition in the workflow's config. See docs/clusters.md.
__use_yte__: true  # a template, so that a missing plugin says how to install it
__definitions__: [from cmm.errors import require]
executor: ?require("snakemake_executor_plugin_slurm", "slurm") and "slurm"
jobs: 100  # queued or running at once
local-cores: 2  # of the submitting host, for gathering and drawing
retries: 2  # each asks for twice the time and memory, and keeps the work that was finished
latency-wait: 60  # seconds, for a shared file system to show a new file
default-resources:  # for the rules that make no estimate of their own
  runtime: 60 * 2 ** (attempt - 1)
  mem_mb: 4000 * 2 ** (attempt - 1)
