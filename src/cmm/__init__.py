"""Conditional momentum moments of monitored nonlinear bosonic modes.

The names in `__all__` are the public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cmm.errors import InputError, NumericalError, RecordWarning
from cmm.version import __version__ as __version__

if TYPE_CHECKING:
    from cmm.analysis.filtering import filter_record
    from cmm.analysis.live import Filter
    from cmm.analysis.profiles import sections
    from cmm.analysis.simulation import simulate
    from cmm.analysis.size import size
    from cmm.analysis.statistics import exact
    from cmm.model.bound import gaussian_bound
    from cmm.model.model import Mode, Model, load_model
    from cmm.model.ordering import reorder
    from cmm.records.read import read_record
    from cmm.records.record import Record
    from cmm.studies.direct import project, sweep

__all__ = [
    "Filter",
    "InputError",
    "Mode",
    "Model",
    "NumericalError",
    "Record",
    "RecordWarning",
    "exact",
    "filter_record",
    "gaussian_bound",
    "load_model",
    "project",
    "read_record",
    "reorder",
    "sections",
    "simulate",
    "size",
    "sweep",
]

# Imported on first use, so that `cmm --help` does not wait for numba and xarray.
_HOMES = {
    "Filter": "analysis.live",
    "Mode": "model.model",
    "Model": "model.model",
    "Record": "records.record",
    "exact": "analysis.statistics",
    "filter_record": "analysis.filtering",
    "gaussian_bound": "model.bound",
    "load_model": "model.model",
    "project": "studies.direct",
    "read_record": "records.read",
    "reorder": "model.ordering",
    "sections": "analysis.profiles",
    "simulate": "analysis.simulation",
    "size": "analysis.size",
    "sweep": "studies.direct",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cmm' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"cmm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
