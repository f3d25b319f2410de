"""What users' programs and files rely on. interface/ and formats/ may grow, and never change."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main
import xarray as xr

import cmm
from cmm.cli import app
from cmm.cli.output import flat_table
from cmm.jobs.config import Config
from cmm.jobs.run import Run
from cmm.model.imperfections import Imperfections
from cmm.model.keys import NamedChannel, Waveform
from cmm.model.model import Input
from cmm.reports.tables.budget import budget_table
from cmm.reports.tables.lifetimes import lifetime_table
from cmm.studies.axes import Range
from cmm.studies.budget import Budget
from cmm.studies.experiments import Experiment
from cmm.studies.project import ModelProjection, Projection
from cmm.studies.results import run
from cmm.studies.sweep import GateSweep, ModelSweep

HERE = Path(__file__).parent
STORED = HERE / "formats" / "1"


SCHEMAS = (cmm.Model, cmm.Mode, Input, Config, GateSweep, ModelSweep, Projection, Range)
SCHEMAS += (Imperfections, ModelProjection, Budget, NamedChannel, Waveform, Experiment)


def signature(name, function):
    """A line for each argument, so that a new keyword changes no old line."""
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is not parameter.VAR_KEYWORD:
            kind = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {place}"
            yield f"{name} {kind}: {parameter.replace(annotation=parameter.empty)}"


def interface():
    for name in cmm.__all__:
        item = getattr(cmm, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield f"cmm.{name} is a {item.__base__.__name__}"
        elif not hasattr(item, "model_fields"):
            yield from signature(f"cmm.{name}", item)
        for member, value in vars(item).items() if inspect.isclass(item) else ():
            if not member.startswith(("_", "model_")):
                label = f"cmm.{name}.{member}"
                yield from signature(label, value) if callable(value) else [label]
    for schema in SCHEMAS:
        for key, field in schema.model_fields.items():
            yield f"key {schema.__name__}.{key}" + f" = {field.default!r}" * (
                not field.is_required()
            )
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            default = "" if option.required else f" = {option.default}"
            yield f"cmm {name} {' '.join(option.opts)}{default}"


def test_the_public_names_signatures_keys_and_options_are_pinned():
    releases = (HERE / "interface").glob("*.txt")
    assert set(interface()) == {x for path in releases for x in path.read_text().splitlines()}


def at_midpoints(model, steps):
    """The stored model with its smooth drive as a staircase, as 0.1 and 0.2 stepped it."""
    stairs = (
        f"sin(3*{k + 0.5}/{steps})*pulse({k / steps}, {(k + 1) / steps})" for k in range(steps)
    )
    hamiltonian = model.hamiltonian.replace("sin(3*t)", f"({' + '.join(stairs)})")
    return cmm.Model(**dict(model) | {"hamiltonian": hamiltonian})


def remade(name):
    model, record = cmm.load_model(STORED / "model.yaml"), cmm.read_record(STORED / "record.csv")
    config = Run.checked(STORED / "config.yaml").config
    if name in config.studies:
        keys = {key: value for key, value in config.studies[name] if value is not None}
        return (cmm.project if name in config.projections else cmm.sweep)(**keys, seed=config.seed)
    if name == "simulate":
        return cmm.simulate(at_midpoints(model, 4), 1, 2, steps=4, seed=1, keep_record=True)
    if name == "exact":
        return cmm.exact(model, 1, save=3)
    return cmm.filter_record(at_midpoints(model, 4), record)


def remade_with_newer_keys(name):
    model, lab = cmm.load_model(STORED / "model.yaml"), cmm.load_model(STORED / "lab.yaml")
    if name == "sheared":
        model = at_midpoints(model, 100)
        return cmm.simulate(model, 1, 2, steps=100, save=3, seed=1, feedforward="shear")
    if name == "imperfect":
        return cmm.exact(lab, 0.4, save=3, feedforward="shear", witness="best")
    if name == "fit":
        ideal = cmm.Model(**dict(lab) | {"imperfections": None})
        shots = cmm.simulate(ideal, 2, 2000, steps=40, save=2, seed=1, keep_record=True)
        return cmm.fit(ideal, cmm.Record(shots.current.values, shots.dt), ["efficiency"])
    return run(Run.checked(STORED / "designs.yaml").config.studies[name])


def remade_with_channels(name):
    model = cmm.load_model(STORED / "ports.yaml")
    if name == "average_state":
        return cmm.average_state(model, 1, q=[0, 1], p=[-1, 0], angles=[1], x=[0], photons=1)
    if name == "shots_needed":
        return cmm.shots_needed(model, 1, angles=np.radians([-30, 0, 30, 90]))
    shots = 2 if name != "certify" else 2000
    angles = np.radians([-30, 0, 30, 90])
    simulated = cmm.simulate(model, 1, shots, steps=100, save=2, keep_record=True, angles=angles)
    record = cmm.Record(simulated.current, simulated.dt)
    if name == "certify":
        return cmm.certify(model, simulated.angle, simulated.outcome, record)
    return simulated if name == "ports" else cmm.conditional_state(model, record, q=[0], p=[0])


def means_what_it_did(name, fresh, rtol):
    stored = xr.load_dataset(STORED / f"{name}.nc")
    assert stored.format_version == 1
    assert stored.attrs.keys() <= fresh.attrs.keys()
    for key, variable in stored.variables.items():
        assert (variable.dims, variable.attrs["long_name"]) == (
            fresh[key].dims,
            fresh[key].long_name,
        )
        if key == "tolerance":  # each is good to its stated error, and an unknown one may be found
            known = np.isfinite(stored.tolerance_error.values)
            allowed = rtol + stored.tolerance_error.values[known]
            assert np.isclose(fresh[key].values[known], variable.values[known], allowed, 0).all()
        elif key == "tolerance_error":
            moved = abs(fresh.tolerance / stored.tolerance - 1)
            assert not (moved > rtol + fresh[key] + variable).any()
        elif (name, key) == ("sheared", "step_error"):  # which held what the staircase costs, too
            np.testing.assert_allclose(fresh[key], variable, rtol=0, atol=1e-6)
        elif key == "state_error":  # an estimate, which a better grid may lower
            assert (fresh[key] < 2 * variable + 1e-4).all()
        elif variable.dtype.kind == "f":
            np.testing.assert_allclose(fresh[key], variable, rtol=rtol, atol=rtol / 1000)
        else:
            np.testing.assert_array_equal(fresh[key], variable)


@pytest.mark.parametrize("name", ["filter", "simulate", "exact", "gate", "own", "device"])
def test_a_stored_result_opens_whole_and_means_what_it_did(name):
    means_what_it_did(name, remade(name), 1e-6)


@pytest.mark.parametrize("name", ["sheared", "imperfect", "ancilla", "chosen", "fit", "tolerances"])
def test_a_stored_result_with_newer_keys_opens_whole_and_means_what_it_did(name):
    searched = name in ("chosen", "fit", "tolerances")  # an optimum has fewer digits than a value
    # The staircase moves the fixed shear too, which the exact solver chose for the smooth drive.
    rtol = 1e-3 if searched else 1e-5 if name == "sheared" else 1e-6
    means_what_it_did(name, remade_with_newer_keys(name), rtol)


@pytest.mark.parametrize(
    "name", ["ports", "average_state", "conditional_state", "certify", "shots_needed"]
)
def test_a_stored_state_or_measurement_opens_whole_and_means_what_it_did(name):
    means_what_it_did(name, remade_with_channels(name), 1e-3)  # states are held in single precision


def test_a_stored_simulation_is_still_a_record():
    again = cmm.filter_record(
        at_midpoints(cmm.load_model(STORED / "model.yaml"), 4),
        cmm.read_record(STORED / "simulate.nc"),
    )
    xr.testing.assert_allclose(
        again.expectation, xr.load_dataset(STORED / "simulate.nc").expectation
    )


@pytest.mark.parametrize(
    ("table", "make", "source"),
    [
        ("filter.csv", flat_table, "filter.nc"),
        ("device_lifetimes.csv", lifetime_table, "device.nc"),
        ("tolerances_budget.csv", budget_table, "tolerances.nc"),
    ],
)
def test_a_stored_table_keeps_its_columns(table, make, source):
    stored = pd.read_csv(STORED / table)
    fresh = make(xr.load_dataset(STORED / source))
    pd.testing.assert_frame_equal(fresh[stored.columns], stored, check_dtype=False)
