"""Following any remedy that a refusal offers leads on, and never to one bin or across a gap."""

import re
from itertools import product

import numpy as np
import pytest
import xarray as xr

from cmm.errors import InputError
from cmm.records.read_record import read_record

STEP, BINS = 0.004, 30
NOISE = np.random.default_rng(13).normal(size=(3, BINS)).round(5)
TIMES = (np.arange(BINS) * STEP).round(3)
CLOCKS = {
    "none": None,
    "times": TIMES,
    "index": np.arange(BINS),
    "paired": (np.arange(BINS) // 2 * 2 * STEP).round(3),
    "gap": TIMES + STEP * (np.arange(BINS) > 20),
    "early gap": TIMES + STEP * (np.arange(BINS) > 0),
}
SHAPES = ["vector", "rows", "columns", "qutip", "channels", "iq", "runs"]
SHAPES += ["iq rows", "qutip iq", "qick", "sweep"]
# What the user may have tried first.
STARTS = [{}, {"dt": STEP}, {"shots": "rows"}, {"time_unit": "us"}, {"phase": 0}, {"variable": "x"}]
STARTS += [{"axes": "shot,bin"}]
OFFERED = re.compile(
    r"(leave out )?--([a-z-]+)"
    r"(?: (rows|columns|none|stamp|[mun]?s|-?\d[\d.e-]*|(?:,?(?:shot|bin|mode|iq))+)\b)?"
)


def remedies(message, options):
    """The options after each remedy, as a user who knows the step would fill them in."""
    problem, _, advice = message.partition(";")
    candidates = re.search(r"any of (.*?)(?: and \d+ more)?$", problem)
    known = {"dt": STEP, "phase": 0}
    for leave_out, option, value in OFFERED.findall(advice):
        option = option.replace("-", "_")
        if leave_out:
            yield {key: given for key, given in options.items() if key != option}
        elif value:
            step = {"dt": STEP} if value == "none" else {}
            yield options | step | {option: value}
        elif option in known and not (option == "dt" and "--time-column none" in advice):
            yield options | {option: known[option]}
        elif candidates:
            yield from (options | {option: name} for name in candidates[1].split(", ")[:2])


def follow(path, options, clock, seen=()):
    """The records in which the chains of remedies end."""
    try:
        record = read_record(path, **options)
    except InputError as error:
        assert str(error) not in seen, f"{options} leads back to: {error}"
        onward = remedies(str(error), options)
        return [r for other in onward for r in follow(path, other, clock, (*seen, str(error)))]
    bins = record.current.shape[1]
    assert bins > 1 or options.get("axes") == STARTS[-1]["axes"], (
        f"{options} gives one bin, after {seen}"
    )
    assert "gap" not in clock or bins != BINS, f"{options} closes the gap, after {seen}"
    return [record]


def series(channels, clock, spoilt):
    values = NOISE[:channels].copy()
    if spoilt is not None:
        values[0, spoilt] = np.nan
    return values, CLOCKS[clock]


@pytest.mark.parametrize("form", ["bare", "headed", "same headings", "rows", "npy", "npy rows"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_remedies_for_tables_lead_to_a_record(write, save, form, clock):
    for channels, spoilt in product((1, 3), (None, 0, 25)):
        values, times = series(channels, clock, spoilt)
        table = values if times is None else np.vstack([times, values])
        table = table if "rows" in form else table.T
        names = [f"CH{n}" if form == "headed" else "Voltage" for n in range(channels)]
        header = [",".join(["t"] * (times is not None) + names)] if "head" in form else []
        rows = [",".join(f"{x:g}" for x in row) for row in table]
        path = save(table, ".npy") if "npy" in form else write(header + rows)
        reached = [follow(path, options, clock) for options in STARTS]
        assert reached[0], (channels, spoilt)


@pytest.mark.parametrize("clock", ["none", "times", "paired", "gap"])
@pytest.mark.parametrize("shape", SHAPES)
def test_remedies_for_arrays_lead_to_a_record(save, clock, shape):
    # Times of an unknown name are told by their steady rise, which paired ones lack.
    for spoilt, name in [(None, "t"), (25, "t")] + [(None, "stamp")] * (clock != "paired"):
        values, times = series(3, clock, spoilt)
        content = {
            "vector": {"v": values[:1]},
            "rows": {"v": values},
            "columns": {"v": values.T},
            "qutip": {"v": values[:, None]},
            "channels": {"a": values[0], "b": values[1]},
            "iq": {"v": values[0] + 1j * values[1]},
            "runs": {"v": (("run", name), values)},
            "iq rows": {"v": values[:2]},
            "qutip iq": {"v": np.stack([values, values[::-1]], axis=1)[:, None]},
            "qick": {"v": np.stack([values, values[::-1]], axis=2)[:, None]},
            "sweep": {"v": np.resize(values, (3, 10, BINS))},
        }[shape] | ({} if times is None else {name: times})
        path = save(xr.Dataset(content)) if shape == "runs" else save(content, ".npz")
        reached = [follow(path, options, clock) for options in STARTS]
        assert reached[0], spoilt


@pytest.mark.parametrize("shape", [(200, 50), (50, 200), (20, 20, 50)])
@pytest.mark.parametrize("vacuum_shape", [(3000,), "alike"])
def test_remedies_beside_a_vacuum_trace_lead_to_shots_of_one_mode(
    save, tmp_path, shape, vacuum_shape
):
    rng, vacuum = np.random.default_rng(14), tmp_path / "vacuum.npy"
    np.save(vacuum, rng.normal(size=(300, *shape[1:]) if vacuum_shape == "alike" else vacuum_shape))
    start = {"vacuum": vacuum} | ({"shots": "rows"} if vacuum_shape == "alike" else {})
    records = follow(save(rng.normal(size=shape), ".npy"), start, "none")
    assert any(record.current.shape[1:] == (shape[-1], 1) for record in records)
