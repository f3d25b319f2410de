import sys
from pathlib import Path

import xarray as xr

from cmm.errors import reporting
from cmm.paper.figures import FIGURES
from cmm.plots.style import save

number, png, pdf, *results = sys.argv[1:]
with reporting():
    save(FIGURES[number]({Path(path).stem: xr.load_dataset(path) for path in results}), png, pdf)
