"""Conditional momentum moments of monitored nonlinear bosonic modes.

The names in `__all__` are the public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cmm.errors import InputError, NumericalError, RecordWarning
from cmm.version import __version__ as __version__

if TYPE_CHECKING:
    from cmm.api.average_state import average_state
    from cmm.api.certify import certify
    from cmm.api.conditional_state import conditional_state
    from cmm.api.exact import exact
    from cmm.api.filter import Filter
    from cmm.api.filter_record import filter_record
    from cmm.api.fit import fit
    from cmm.api.gaussian_bound import gaussian_bound
    from cmm.api.reorder import reorder
    from cmm.api.sections import sections
    from cmm.api.shots_needed import shots_needed
    from cmm.api.simulate import simulate
    from cmm.api.size import size
    from cmm.api.to_qutip import to_qutip
    from cmm.model.load_model import load_model
    from cmm.model.model import Mode, Model
    from cmm.records.read_record import read_record
    from cmm.records.record import Record
    from cmm.studies.budget import budget
    from cmm.studies.plot import plot
    from cmm.studies.project import project
    from cmm.studies.sweep import sweep

__all__ = [
    "Filter",
    "InputError",
    "Mode",
    "Model",
    "NumericalError",
    "Record",
    "RecordWarning",
    "average_state",
    "budget",
    "certify",
    "conditional_state",
    "exact",
    "filter_record",
    "fit",
    "gaussian_bound",
    "load_model",
    "plot",
    "project",
    "read_record",
    "reorder",
    "sections",
    "shots_needed",
    "simulate",
    "size",
    "sweep",
    "to_qutip",
]

# Imported on first use, so that `cmm --help` does not wait for xarray.
_HOMES = {
    "Filter": "api.filter",
    "Mode": "model.model",
    "Model": "model.model",
    "Record": "records.record",
    "average_state": "api.average_state",
    "budget": "studies.budget",
    "certify": "api.certify",
    "conditional_state": "api.conditional_state",
    "exact": "api.exact",
    "filter_record": "api.filter_record",
    "fit": "api.fit",
    "gaussian_bound": "api.gaussian_bound",
    "load_model": "model.load_model",
    "plot": "studies.plot",
    "project": "studies.project",
    "read_record": "records.read_record",
    "reorder": "api.reorder",
    "sections": "api.sections",
    "shots_needed": "api.shots_needed",
    "simulate": "api.simulate",
    "size": "api.size",
    "sweep": "studies.sweep",
    "to_qutip": "api.to_qutip",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cmm' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"cmm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
