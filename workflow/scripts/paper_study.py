import sys

from cmm.analysis.files import write_netcdf
from cmm.errors import reporting
from cmm.studies.paper.setups import Setups

setups, name, output, threads = sys.argv[1:]
with reporting():
    write_netcdf(Setups.read(setups).run(name, int(threads)), output)
