"""An experiment under Snakemake. tests/jobs/test_experiments.py checks its numbers."""

import numpy as np
import wavefunction_lab as lab

MODEL = {
    "parameters": {"input_db": 0},
    "modes": [{"kappa": 1, "squeezing_db": "input_db"}],
    "hamiltonian": "Q^3/3",
    "nullifiers": {"N": "P + Q^2"},
}
STUDY = {"model": MODEL, "files": "my data/{input_db}dB/*.npz", "angle": "theta", "outcome": "x"}
STUDY["read"] = {"variable": "trace", "shots": "rows", "dt": 0.05}


def test_the_data_files_are_inputs_and_a_damaged_one_takes_the_result_away(new_folder):
    folder = new_folder()
    folder.write("config.yaml", {"experiments": {"e": STUDY}})
    (data := folder.path / "my data/3dB").mkdir(parents=True)
    rng, angles = np.random.default_rng(0), np.resize(np.radians([-30, 0, 30, 90]), 1000)
    for name in ("plain.npz", "{a} $(b) 'c' <d>.npz"):
        current, states = lab.gate(rng, 1000, squeezing_db=3)
        np.savez(data / name, trace=current, theta=angles, x=lab.outcomes(rng, states, angles)[0])

    output = folder.run()
    assert "e: 2,000 shots in 2 files" in output and "measured ξ = " in output
    assert "experiments/: e.nc, e_shots.nc" in output and "e_measured.png" in output
    (log,) = folder.path.glob(".snakemake/log/*")
    assert "input: my data/3dB/plain.npz" in log.read_text()

    (data / "plain.npz").touch()
    assert folder.due() == set()

    (data / name).write_bytes((data / name).read_bytes()[:1000])
    assert name in folder.run(status=1).splitlines()[-1]
    assert not list(folder.path.glob("results/experiments/*"))
    assert (folder.path / "results/previous/experiments/e_shots.nc").exists()
