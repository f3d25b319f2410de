import json
import sys

from cmm.analysis.files import write_netcdf
from cmm.errors import reporting
from cmm.studies.validation.compare import compare
from cmm.studies.validation.config import Validation

study, config, files, output = sys.argv[1:]
with reporting():
    write_netcdf(compare(study, Validation(**json.loads(config)), json.loads(files)), output)
