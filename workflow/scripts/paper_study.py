import sys

from cmm.analysis.files import write_netcdf
from cmm.errors import reporting
from cmm.model.document import load
from cmm.studies.paper.setups import Setups

setups, name, output, threads = sys.argv[1:]
with reporting():
    write_netcdf(load(Setups, setups).run(name, int(threads)), output)
