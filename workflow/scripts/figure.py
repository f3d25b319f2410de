import sys

import xarray as xr
from cmm.plots.style import save

from cmm.errors import reporting
from cmm.plots import FIGURES

figure, result, *outputs = sys.argv[1:]
with reporting():
    save(FIGURES[figure](xr.load_dataset(result)), *outputs)
