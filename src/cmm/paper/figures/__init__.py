"""The paper's Figures 3, 4 and 5, each drawn from its studies by their names."""

from cmm.plots.paper.generality import generality
from cmm.plots.paper.hardware import hardware
from cmm.plots.paper.recovery import recovery

FIGURES = {"3": recovery, "4": generality, "5": hardware}
