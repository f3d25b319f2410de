import sys

import xarray as xr

from cmm.errors import reporting
from cmm.runtime.files import write_text
from cmm.studies.tables import lifetime_page, lifetime_table

study, result, csv, markdown = sys.argv[1:]
with reporting():
    data = xr.load_dataset(result)
    write_text(lifetime_table(data).to_csv(index=False), csv)
    write_text(lifetime_page(study, data), markdown)
