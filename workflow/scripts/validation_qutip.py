import json
import sys

from cmm.analysis.files import write_netcdf
from cmm.analysis.parallel import run_task
from cmm.errors import reporting
from cmm.studies.validation.runs import FockRun

run, output = sys.argv[1:]
with reporting():
    write_netcdf(run_task(FockRun(**json.loads(run)).solve), output)
