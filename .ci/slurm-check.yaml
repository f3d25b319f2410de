# Jobs so short that the first sweep is packed and the second is split.
seed: 1
job_minutes: 0.006
job_threads: 2
slurm_account: 0123  # a name, and not a number
slurm_partition: main  # the default partition takes no jobs
sweeps:
  packed: {z: 1, squeezing_db: 7, kappa_t: 1, eta: [0.2, 0.6, 1.0], n_th: [0, 0.1]}
  split: {z: 1, squeezing_db: 7, kappa_t: 1, trajectories: 1e6, steps: 100}
experiments:
  shots:  # slurm_shots.py simulates these files
    model:
      parameters: {input_db: 0, efficiency: 0.5}
      modes: [{kappa: 1, eta: efficiency, squeezing_db: input_db}]
      hamiltonian: Q^3/3
      nullifiers: {N: P + Q^2}
    files: data/{input_db}dB/*.npz
    read: {variable: trace, shots: rows, dt: 0.05}
    fit: [efficiency]
    angle: theta
    outcome: x
