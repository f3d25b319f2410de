import sys

from cmm.checks.document import load
from cmm.errors import reporting
from cmm.paper.setups import Setups
from cmm.runtime.files import write_netcdf

setups, name, output, threads = sys.argv[1:]
with reporting():
    write_netcdf(load(Setups, setups).run(name, int(threads)), output)
