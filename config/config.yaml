# yaml-language-server: $schema=../workflow/schemas/config.schema.json
seed: 1

sweeps:
  # The paper's cubic gate, over detector efficiency and bath temperature.
  cubic_map:
    degree: 3
    z: 1.0
    squeezing_db: 7
    kappa_t: 1.0
    eta: {start: 0.0, stop: 1.0, num: 21}
    n_th: [0, 0.02, 0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2, 0.225, 0.25]

  # How much loss each degree of gate survives.
  degree_and_loss:
    degree: [3, 4, 5]
    z: 0.1
    squeezing_db: 5
    kappa_t: {start: 0.1, stop: 1.5, num: 15}

projections:
  # The superconducting cubic-phase state that the paper projects from.
  snail:
    t1_us: 28
    t2_star_us: 2.8
    squeezing_db: 5.3
    z0: 0.33
    n_th: 0.024
    eta: [0.4, 0.6, 0.8, 1.0]
    dephasing: [none, white, static]
