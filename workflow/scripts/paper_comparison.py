import sys
from pathlib import Path

import xarray as xr

from cmm.checks.document import load
from cmm.errors import reporting
from cmm.paper.comparison import comparison_markdown, comparison_table
from cmm.paper.quotes import Quotes
from cmm.runtime.files import write_text

csv, markdown, quotes, *results = sys.argv[1:]
with reporting():
    studies = {Path(path).stem: xr.load_dataset(path) for path in results}
    table = comparison_table(load(Quotes, quotes).rows(studies))
    write_text(table.to_csv(index=False), csv)
    write_text(comparison_markdown(table), markdown)
