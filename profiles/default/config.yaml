# Snakemake picks this up by itself, beside any other profile.
rerun-incomplete: true  # after a kill, --unlock and the same command finish the run
keep-going: true  # one failed point does not hold up the other studies
show-failed-logs: true  # the log names the point
scheduler: greedy  # the default solver is slow for many jobs, and gains nothing here
rerun-triggers: [code, input, mtime, params, software-env]  # a site's profile may hold fewer
