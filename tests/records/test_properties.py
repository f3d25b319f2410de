"""Seeded random files: good ones read exactly, and damaged ones never crash the reader."""

import contextlib
import random

import numpy as np
import pytest
import scipy.io

from cmm.errors import InputError
from cmm.records.read_record import read_record

SCRAPS = [b"", b"\n", b",", b";", b"\t", b" ", b'"', b"#", b"-", b".", b"e", b"9" * 400, b"nan",
          b"\xff", b"\r", b"time", b"(", b"dt,0\n", b"current_1", "²".encode()]  # fmt: skip


def random_table(rng):
    """The lines of a header and of the data in a random layout, with the true values and step."""
    count = rng.choice([12, 30, 120])
    step = rng.choice([2, 2.5, 4, 12.5]) * 10.0 ** rng.randint(-9, 1)
    origin = step * rng.randint(-100, 100)
    size = 10.0 ** rng.randint(-6, 3)
    form = rng.choice(["{!r}", "{:.6e}", "{:+.8E}", "{:.7g}"])
    cells = [form.format(rng.gauss(0, size)) for _ in range(count)]
    columns = {
        rng.choice(["time", "Time (s)", "t"]): [f"{origin + n * step:.9g}" for n in range(count)],
        rng.choice(["current", "CH1", "Signal (V)"]): cells,
    }
    if rng.random() < 0.3:
        columns["index"] = [str(n) for n in range(count)]
    names = rng.sample(list(columns), len(columns))
    separator = rng.choice([",", ", ", ";", "\t", " ", "|"])
    decimal = "." if "," in separator else rng.choice(".,")
    quote = rng.choice(["", "", '"'])
    header = [*rng.choice([[], ["Run 7", ""], ["# simulated, 5 mW"]]), separator.join(names)]
    data = [
        separator.join(quote + columns[name][n].replace(".", decimal) + quote for name in names)
        for n in range(count)
    ]
    return rng.choice([header, header, []]), data, [float(cell) for cell in cells], step


def damaged(rng, content):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(min(len(content), rng.choice([60, len(content)])) + 1)
        scrap = rng.choice([*SCRAPS, rng.randbytes(1)])
        content = content[:at] + scrap + content[at + rng.choice([0, 1, len(scrap), 20, 9999]) :]
    return content


@pytest.mark.parametrize("seed", range(4))
def test_random_layouts_read_exactly_and_a_lost_row_is_noticed(write, refusal, seed):
    rng = random.Random(seed)
    for _ in range(20):
        header, data, values, step = random_table(rng)
        record = read_record(write(header + data))
        assert record.current.ravel().tolist() == values
        assert record.dt == pytest.approx(step, rel=1e-9)
        lost = rng.randrange(1, len(data) - 1)
        del data[lost]
        assert f"line {len(header) + lost + 1}:" in refusal(write(header + data))


@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_gives_a_record_or_a_refusal(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "trace.csv"
    for _ in range(50):
        header, data, _, _ = random_table(rng)
        path.write_bytes(damaged(rng, "\n".join(header + data).encode()))
        with contextlib.suppress(InputError):
            read_record(path, **rng.choice([{}, {"dt": 1}, {"shots": "rows", "dt": 1}]))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_a_cut_off_array_file_is_refused(tmp_path, refusal, suffix):
    path, values = tmp_path / f"record{suffix}", np.random.default_rng(7).normal(size=40)
    if suffix == ".mat":
        scipy.io.savemat(path, {"current": values})
    else:
        (np.save if suffix == ".npy" else np.savez)(path, values)
    content = path.read_bytes()
    for length in range(10, len(content), 11):
        path.write_bytes(content[:length])
        refusal(path, dt=1)
