"""What users' programs and files rely on. interface.txt and formats/ may grow, and never change."""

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
from cmm.model.model import Input
from cmm.studies.project import Projection
from cmm.studies.sweep import GateSweep, ModelSweep
from cmm.studies.tables import lifetime_table

HERE = Path(__file__).parent
STORED = HERE / "formats" / "1"


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in parameters]
    return f"{name}{inspect.Signature(bare)}"


def interface():
    for name in cmm.__all__:
        item = getattr(cmm, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield f"cmm.{name} is a {item.__base__.__name__}"
        elif not hasattr(item, "model_fields"):
            yield signature(f"cmm.{name}", item)
        for member, value in vars(item).items() if inspect.isclass(item) else ():
            if not member.startswith(("_", "model_")):
                label = f"cmm.{name}.{member}"
                yield signature(label, value) if callable(value) else label
    for schema in (cmm.Model, cmm.Mode, Input, Config, GateSweep, ModelSweep, Projection):
        for key, field in schema.model_fields.items():
            yield f"key {schema.__name__}.{key}" + f" = {field.default!r}" * (
                not field.is_required()
            )
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            default = "" if option.required else f" = {option.default}"
            yield f"cmm {name} {' '.join(option.opts)}{default}"


def test_the_public_names_signatures_keys_and_options_are_pinned():
    assert list(interface()) == (HERE / "interface.txt").read_text().splitlines()


def remade(name):
    model, record = cmm.load_model(STORED / "model.yaml"), cmm.read_record(STORED / "record.csv")
    config = Run.checked(STORED / "config.yaml").config
    if name in config.studies:
        keys = {key: value for key, value in config.studies[name] if value is not None}
        return (cmm.project if name in config.projections else cmm.sweep)(**keys, seed=config.seed)
    if name == "simulate":
        return cmm.simulate(model, 1, 2, steps=4, seed=1, keep_record=True)
    return cmm.exact(model, 1, save=3) if name == "exact" else cmm.filter_record(model, record)


@pytest.mark.parametrize("name", ["filter", "simulate", "exact", "gate", "own", "device"])
def test_a_stored_result_opens_whole_and_means_what_it_did(name):
    stored, fresh = xr.load_dataset(STORED / f"{name}.nc"), remade(name)
    assert stored.format_version == 1
    assert stored.attrs.keys() <= fresh.attrs.keys()
    for key, variable in stored.variables.items():
        assert (variable.dims, variable.attrs["long_name"]) == (
            fresh[key].dims,
            fresh[key].long_name,
        )
        if variable.dtype.kind == "f":
            np.testing.assert_allclose(fresh[key], variable, rtol=1e-6, atol=1e-9)
        else:
            np.testing.assert_array_equal(fresh[key], variable)


def test_a_stored_simulation_is_still_a_record():
    again = cmm.filter_record(
        cmm.load_model(STORED / "model.yaml"), cmm.read_record(STORED / "simulate.nc")
    )
    xr.testing.assert_allclose(
        again.expectation, xr.load_dataset(STORED / "simulate.nc").expectation
    )


@pytest.mark.parametrize(
    ("table", "make", "source"),
    [
        ("filter.csv", flat_table, "filter.nc"),
        ("device_lifetimes.csv", lifetime_table, "device.nc"),
    ],
)
def test_a_stored_table_keeps_its_columns(table, make, source):
    stored = pd.read_csv(STORED / table)
    fresh = make(xr.load_dataset(STORED / source))
    pd.testing.assert_frame_equal(fresh[stored.columns], stored, check_dtype=False)
