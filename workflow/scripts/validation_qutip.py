import json
import sys

from cmm.errors import reporting
from cmm.paper.validation.runs import FockRun
from cmm.runtime.files import write_netcdf
from cmm.runtime.parallel import run_task

run, output = sys.argv[1:]
with reporting():
    write_netcdf(run_task(FockRun(**json.loads(run)).solve), output)
