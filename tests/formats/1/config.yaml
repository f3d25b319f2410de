seed: 1
sweeps:
  gate: {degree: 3, z: 1, squeezing_db: 7, kappa_t: 1, eta: {start: 0.5, stop: 1, num: 2}, n_th: 0, trajectories: 200, bootstrap: 100, steps: 40}
  own: {model: model.yaml, duration: 1, parameters: {gamma: [0.1, 0.2]}, trajectories: 0}
projections:
  device: {t1_us: 28, t2_star_us: 2.8, squeezing_db: 5.3, z0: 0.33, n_th: 0.024, eta: 1, dephasing: [none, white], time_us: [0, 2.8], trajectories: 200, bootstrap: 100, steps: 40}
