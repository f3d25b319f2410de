"""Every table by name: the function that gives its rows, and the one that gives its page."""

from collections.abc import Callable

import pandas as pd
import xarray as xr

from cmm.reports.tables.budget import budget_headline, budget_page, budget_table
from cmm.reports.tables.cases import case_page, case_table, sweep_headline
from cmm.reports.tables.experiments import measured_headline, measured_page, measured_table
from cmm.reports.tables.lifetimes import lifetime_headline, lifetime_page, lifetime_table
from cmm.reports.tables.metrics import metric_page, metric_table

TABLES: dict[str, tuple[Callable[[xr.Dataset], pd.DataFrame], Callable[[str, xr.Dataset], str]]] = {
    "lifetimes": (lifetime_table, lifetime_page),
    "cases": (case_table, case_page),
    "metrics": (metric_table, metric_page),
    "budget": (budget_table, budget_page),
    "measured": (measured_table, measured_page),
}
# What the workflow prints of a study, by its section of the config.
HEADLINES = {
    "sweeps": sweep_headline,
    "projections": lifetime_headline,
    "budgets": budget_headline,
    "experiments": measured_headline,
}
