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
    # Close together at first, as dephasing ends the squeezing within a microsecond.
    time_us: [0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.84, 1.12, 1.4,
              1.96, 2.8, 4.2, 5.6, 7, 8.4, 9.8, 11.2, 12.6, 14, 15.4, 16.8, 18.2, 19.6, 21, 22.4,
              23.8, 25.2, 26.6, 28, 30.8, 33.6, 36.4, 39.2, 42]
