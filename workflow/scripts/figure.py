import sys

import xarray as xr

from cmm.errors import reporting
from cmm.plots.figures import FIGURES
from cmm.plots.style import save

figure, result, *outputs = sys.argv[1:]
with reporting():
    save(FIGURES[figure](xr.load_dataset(result)), *outputs)
