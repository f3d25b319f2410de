import sys

import pandas as pd

from cmm.analysis.files import write_text
from cmm.errors import reporting
from cmm.studies.validation.checks import verdict

checks, output = sys.argv[1:]
with reporting():
    write_text(verdict(pd.read_csv(checks)), output)
