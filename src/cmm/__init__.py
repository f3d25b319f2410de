"""Conditional momentum moments of monitored nonlinear bosonic modes.

The names in `__all__` are the public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING

from cmm.errors import InputError as InputError
from cmm.errors import NumericalError as NumericalError
from cmm.errors import RecordWarning as RecordWarning
from cmm.version import __version__ as __version__

if TYPE_CHECKING:
    from cmm.api.average_state import average_state as average_state
    from cmm.api.certify import certify as certify
    from cmm.api.conditional_state import conditional_state as conditional_state
    from cmm.api.exact import exact as exact
    from cmm.api.filter import Filter as Filter
    from cmm.api.filter_record import filter_record as filter_record
    from cmm.api.fit import fit as fit
    from cmm.api.gaussian_bound import gaussian_bound as gaussian_bound
    from cmm.api.reorder import reorder as reorder
    from cmm.api.sections import sections as sections
    from cmm.api.shots_needed import shots_needed as shots_needed
    from cmm.api.simulate import simulate as simulate
    from cmm.api.size import size as size
    from cmm.api.to_qutip import to_qutip as to_qutip
    from cmm.model.load_model import load_model as load_model
    from cmm.model.model import Mode as Mode
    from cmm.model.model import Model as Model
    from cmm.records.read_record import read_record as read_record
    from cmm.records.record import Record as Record
    from cmm.studies.budget import budget as budget
    from cmm.studies.plot import plot as plot
    from cmm.studies.project import project as project
    from cmm.studies.sweep import sweep as sweep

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

if not TYPE_CHECKING:  # type checkers go by the imports above
    __all__ = sorted(["InputError", "NumericalError", "RecordWarning", *_HOMES])

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'cmm' has no attribute {name!r}")
        globals()[name] = value = getattr(importlib.import_module(f"cmm.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
