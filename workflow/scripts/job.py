import sys

from cmm.errors import reporting
from cmm.jobs.run import Run

study, stage, job, output, threads = sys.argv[1:]
with reporting():
    Run.joined().plans[study].run_job(stage, job, output, int(threads))
