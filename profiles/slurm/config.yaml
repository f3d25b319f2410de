# Set slurm_account and slurm_partition in the workflow's config. See docs/clusters.md.
executor: slurm
jobs: 100  # queued or running at once
local-cores: 2  # of the submitting host, for gathering and drawing
retries: 2  # each asks for twice the time and memory, and keeps the work that was finished
latency-wait: 60  # seconds, for a shared file system to show a new file
default-resources:  # for the rules that make no estimate of their own
  runtime: 60 * 2 ** (attempt - 1)
  mem_mb: 4000 * 2 ** (attempt - 1)
