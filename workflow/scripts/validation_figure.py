import sys
from pathlib import Path

import xarray as xr

from cmm.errors import reporting
from cmm.paper.validation.figures import FIGURES
from cmm.plots.style import save

name, png, pdf, *results = sys.argv[1:]
with reporting():
    save(FIGURES[name]({Path(path).stem: xr.load_dataset(path) for path in results}), png, pdf)
