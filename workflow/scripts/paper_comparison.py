import sys
from pathlib import Path

import xarray as xr

from cmm.analysis.files import write_text
from cmm.errors import reporting
from cmm.model.document import load
from cmm.studies.comparison import comparison_markdown, comparison_table
from cmm.studies.paper.quotes import Quotes

csv, markdown, quotes, *results = sys.argv[1:]
with reporting():
    studies = {Path(path).stem: xr.load_dataset(path) for path in results}
    table = comparison_table(load(Quotes, quotes).rows(studies))
    write_text(table.to_csv(index=False), csv)
    write_text(comparison_markdown(table), markdown)
