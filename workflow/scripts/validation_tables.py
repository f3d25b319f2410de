import sys
from pathlib import Path

import pandas as pd
import xarray as xr

from cmm.errors import reporting
from cmm.paper.comparison import comparison_markdown, comparison_table
from cmm.paper.validation.checks import check_markdown, check_table
from cmm.paper.validation.quotes import quoted_rows
from cmm.runtime.files import write_text

folder, *inputs = map(Path, sys.argv[1:])
with reporting():
    studies = {path.stem: xr.load_dataset(path) for path in inputs if path.suffix == ".nc"}
    others = [pd.read_csv(path, dtype={"figure": str}) for path in inputs if path.suffix == ".csv"]
    rows = pd.concat([comparison_table(quoted_rows(studies)), *others], ignore_index=True)
    for name, table, markdown in (
        ("comparison", rows, comparison_markdown),
        ("checks", check_table(studies), check_markdown),
    ):
        write_text(table.to_csv(index=False), folder / f"{name}.csv")
        write_text(markdown(table), folder / f"{name}.md")
