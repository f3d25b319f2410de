import json
import sys

from cmm.errors import reporting
from cmm.paper.validation.compare import compare
from cmm.paper.validation.config import Validation
from cmm.runtime.files import write_netcdf

study, config, files, output = sys.argv[1:]
with reporting():
    write_netcdf(compare(study, Validation(**json.loads(config)), json.loads(files)), output)
