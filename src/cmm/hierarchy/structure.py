"""The former way to a system's structure, for the modules that still take it."""

from cmm.model.structure import Structure
from cmm.model.system import System


def structure_of(system: System) -> Structure:
    return system.structure
