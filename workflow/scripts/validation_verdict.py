import sys

import pandas as pd

from cmm.errors import reporting
from cmm.paper.validation.checks import verdict
from cmm.runtime.files import write_text

checks, output = sys.argv[1:]
with reporting():
    write_text(verdict(pd.read_csv(checks)), output)
