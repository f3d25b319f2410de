"""Draw the README's opening picture again: the paper's gate, with and without its record."""

from pathlib import Path

import numpy as np

import cmm
from cmm.reports.plots.states import draw_wigners
from cmm.reports.plots.style import panels, save, styled

mode = cmm.Mode(kappa=1, squeezing_db=7)
gate = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
points = {"q": np.linspace(-5, 5, 251), "p": np.linspace(-22, 4, 521)}
average = cmm.average_state(gate, 1, **points).isel(time=-1)
run = cmm.simulate(gate, 1, trajectories=1, steps=200, keep_record=True)
shot = cmm.conditional_state(gate, cmm.Record(run.current, run.dt), **points).squeeze()

shown = {
    "The record ignored": (average.wigner_unc, average.negativity_unc),
    "One simulated shot, given its record": (shot.wigner, shot.negativity),
    "All shots, each shifted by its record": (average.wigner_corr, average.negativity_corr),
}
with styled():
    figure, grid = panels(1, 3)
    figure.set_size_inches(9, 3.2)
    titled = {f"{title}\nnegativity {x.item():.3f}": wigner for title, (wigner, x) in shown.items()}
    draw_wigners(list(grid.flat), titled)
    for axes in grid.flat:
        axes.set_ylim(-8, 2.5)
save(figure, Path(__file__).resolve().parents[1] / "figures" / "gate_states.png")
