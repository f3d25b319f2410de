"""The paper's Figures 3, 4 and 5, each drawn from its studies by their names."""

from cmm.paper.figures.generality import generality
from cmm.paper.figures.hardware import hardware
from cmm.paper.figures.recovery import recovery

FIGURES = {"3": recovery, "4": generality, "5": hardware}
