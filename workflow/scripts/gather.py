import sys

from cmm.errors import reporting
from cmm.jobs.run import Run

with reporting():
    Run.joined().plans[sys.argv[1]].gather()
