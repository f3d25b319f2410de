"""The exported C, built with the system's compiler, against `Filter`."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest
import yaml
from example_models import driven_gate, kept_record, random_channels, random_model, triad_chain

import cmm
from cmm.api.export import CFilter

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

STRICT = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"]


class Built:
    def __init__(self, text, folder):
        (folder / "filter.c").write_text(text, encoding="ascii")
        command = [*STRICT, "-shared", "-fPIC", "filter.c", "-o", "filter.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self.library, self.memory = ctypes.CDLL(str(folder / "filter.so")), np.full(1000, np.nan)
        self.library.cmm_start(self.memory.ctypes)

    def update(self, current):
        return self.library.cmm_update(self.memory.ctypes, np.array(current, float).ctypes)

    def read(self, name, shape):
        out = np.full(shape, np.nan)
        getattr(self.library, f"cmm_{name}")(self.memory.ctypes, out.ctypes)
        return out


def one_mode(**keys):
    return cmm.Model(modes=[cmm.Mode(kappa=1)], **keys)


MODELS = {
    "quintic": driven_gate(5, 0.1),
    "chain": triad_chain(5),
    "photons": driven_gate(fock=[0.5, 0.4j, -0.6]),
    "channels": random_channels(1),
    "a varying loss alone": cmm.Model(
        modes=[cmm.Mode(kappa="2*t", eta="pulse(0.2, 1)")], gate="Q^3", nullifiers={"N": "P"}
    ),
    "a short pulse": one_mode(
        hamiltonian="Q^3*exp(-((t-0.3001)*1e5)^2)*1e4", nullifiers={"N": "P"}
    ),
    "a constant": one_mode(nullifiers={"N": "2", "M": "P"}),
    **{f"random {seed}": random_model(seed) for seed in range(3)},
}


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
@pytest.mark.parametrize("name", MODELS)
def test_the_c_filter_gives_what_the_live_filter_gives(name, feedforward, tmp_path):
    model = MODELS[name]
    record = kept_record(cmm.simulate(model, 0.6, 1, steps=1200, keep_record=True))
    built = Built(CFilter(model, record.dt, 0.6, feedforward).text, tmp_path)
    live = cmm.Filter(model, record.dt, feedforward=feedforward)
    names = ["nullifier_mean"] + ["shear"] * (feedforward == "shear")
    for k, sample in enumerate([None, *record.current[0]]):
        if k:
            assert built.update(sample) == 0
            live.update(sample[None])
        for quantity in names if k % 50 == 0 or k < 3 else ():
            wanted = getattr(live, quantity)
            found = built.read(quantity, wanted.shape)
            np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-11)


def test_a_sample_past_the_end_or_not_finite_is_refused_and_changes_nothing(tmp_path):
    built = Built(CFilter(driven_gate(), 0.01, 0.07).text, tmp_path)  # 0.07 / 0.01 is above 7
    for sample, code in [(1, 0), (np.nan, 2), (-np.inf, 2), *[(3, 0)] * 6, (1, 1)]:
        before = built.memory.tobytes()
        assert built.update([sample]) == code
        assert (built.memory.tobytes() == before) == bool(code)


@pytest.mark.parametrize("name", ["*/ int x = ; /*", "a*??/", "µ\\", "*\\", "/*/", "**//"])
def test_a_users_name_stays_inside_the_comment(name, tmp_path):
    text = CFilter(one_mode(nullifiers={name: "P + Q^2"}), 0.01, 0.05).text
    plain = CFilter(one_mode(nullifiers={"N": "P + Q^2"}), 0.01, 0.05).text
    assert text.split("*/", 1)[1] == plain.split("*/", 1)[1]
    Built(text, tmp_path)


def test_no_text_can_end_a_comment(tmp_path):
    from cmm.compiler.c_source import comment

    text = "*\\\n/ oops *??/\n/ oops */ oops\r/ *\x00/ /* \u202e \\ \n/"
    (tmp_path / "a.c").write_text("\n".join([*comment(text), "int a;", ""]), encoding="ascii")
    subprocess.run([*STRICT, "-c", "a.c"], cwd=tmp_path, check=True)


def test_the_header_gives_the_model_and_counts_the_operations_in_the_code():
    model = triad_chain(3)
    header, code = CFilter(model, 0.001, 0.01).text.split("*/", 1)
    described = re.sub(r"(?m)^ \*", "", header.split("The model:")[1])
    assert cmm.Model(**yaml.safe_load(described)) == model
    update = code.split("*current)\n{")[1].split("}")[0]
    stated = " ".join(header.replace("*", "").split()).split("cmm_nullifier_mean")[0]
    assert f"{update.count(' * ')} multiplications" in stated
    assert f"{update.count(' + ')} additions" in stated


def test_the_command_writes_a_file_that_another_includes_as_its_header(cmm_command, tmp_path):
    model = driven_gate()
    (tmp_path / "model.yaml").write_text(model.model_dump_json(exclude_defaults=True))
    (tmp_path / "main.c").write_text(
        '#define CMM_DECLARATIONS_ONLY\n#include "filter.c"\n#include <stdio.h>\n'
        "int main(void) { cmm_filter f; double current = 4, mu[CMM_NULLIFIERS]; cmm_start(&f);\n"
        "while (!cmm_update(&f, &current)) {}\n"
        'cmm_nullifier_mean(&f, mu); printf("%.17g", mu[0]); return 0; }\n'
    )
    for _ in range(2):  # its own earlier file is replaced, and not kept
        done = cmm_command("export", "model.yaml", "--dt", 0.01, "--duration", 1, "-o", "filter.c")
        assert done.returncode == 0 and "100 bins" in done.stdout and "kept" not in done.stderr
    subprocess.run([*STRICT, "main.c", "filter.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    live = cmm.Filter(model, 0.01)
    live.update(np.full(100, 4.0))
    mean = float(subprocess.check_output([tmp_path / "main"]))
    assert mean == pytest.approx(live.nullifier_mean.item(), rel=1e-11)


@pytest.mark.parametrize(
    ("model", "dt", "duration", "cause"),
    [
        (driven_gate(), 0, 1, "dt"),
        (driven_gate(), 0.01, np.nan, "duration"),
        (driven_gate(), 1e-300, 1e300, "shorten the duration"),
        (driven_gate(eta=0), 0.01, 1, "monitors no mode"),
        (one_mode(observables={"q": "Q"}), 0.01, 1, "a nullifier"),
        (one_mode(hamiltonian="sqrt(1-t)*Q", nullifiers={"N": "P"}), 0.01, 2, "not a finite"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_its_cause(model, dt, duration, cause):
    with pytest.raises(cmm.InputError, match=cause):
        CFilter(model, dt, duration)


def test_the_file_of_an_imperfect_model_says_that_it_is_the_ideal_filter():
    model = one_mode(nullifiers={"N": "P + Q^2"}, imperfections={"phase": 0.1})
    with pytest.warns(RuntimeWarning, match="ideal filter"):
        assert "ideal filter" in CFilter(model, 0.01, 0.1).text
