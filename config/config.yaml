# yaml-language-server: $schema=../workflow/schemas/config.schema.json
seed: 1

sweeps:
  # The paper's cubic gate, over detector efficiency and bath temperature. The map is exact, and
  # ensembles on a coarser grid check it.
  cubic_map:
    degree: 3
    z: 1.0
    squeezing_db: 7
    kappa_t: 1.0
    eta: {start: 0.0, stop: 1.0, num: 51}
    n_th: {start: 0.0, stop: 0.25, num: 51}
    ensembles_at:
      eta: {start: 0.0, stop: 1.0, num: 11}
      n_th: [0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25]

  # The negativity of that gate's Wigner function. Add fidelity, purity or shots to the list.
  negativity_map:
    z: 1.0
    squeezing_db: 7
    kappa_t: 1.0
    eta: {start: 0.0, stop: 1.0, num: 26}
    n_th: {start: 0.0, stop: 0.25, num: 26}
    metrics: [negativity]
    trajectories: 0

  # The same gate with the best input at each point. At eta = 0 there is no record to use.
  best_input:
    z: 1.0
    squeezing_db: {best: [-5, 15]}
    kappa_t: 1.0
    eta: {start: 0.0, stop: 1.0, num: 11}
    n_th: {start: 0.0, stop: 0.25, num: 11}
    trajectories: 0

  # How much loss each degree of gate survives. A higher one wants less squeezing.
  degree_and_loss:
    degree: [3, 4, 5]
    z: 0.5
    squeezing_db: {best: [-10, 20]}
    kappa_t: {start: 0.03, stop: 3, num: 9, log: true}
    trajectories: 0

projections:
  # The superconducting cubic-phase state that the paper projects from. The paper's correction is
  # the displacement, with the fixed witness.
  snail:
    t1_us: 28
    t2_star_us: 2.8
    squeezing_db: 5.3
    z0: 0.33
    n_th: 0.024
    eta: [0.4, 0.6, 0.8, 1.0]
    feedforward: [displacement, shear]
    witness: [fixed, best]
    time_us: {start: 0, stop: 42, num: 61}
    trajectories: 0

  # The same device with the frequency noise that its T2* shows.
  snail_noise:
    t1_us: 28
    t2_star_us: 2.8
    squeezing_db: 5.3
    z0: 0.33
    n_th: 0.024
    eta: [0.4, 1.0]
    dephasing: [white, static]

  # The same device with the Kerr term that such devices have. Time is in microseconds.
  snail_kerr:
    model:
      parameters: {kerr_khz: 0}
      modes: [{kappa: 1/28, n_th: 0.024, n_input: 0.024, squeezing_db: 5.3}]
      gate: 0.11*Q^3
      nullifiers: {N: P + 0.33*exp(t/56)*Q^2}
      imperfections: {kerr: 2*pi*kerr_khz/1000}
    parameters: {kerr_khz: [0, 1]}
    duration: 25

budgets:
  # What the device tolerates when it stores its state for 11.2 microseconds.
  snail_budget:
    model:
      parameters: {t1: 28, efficiency: 1, z0: 0.33}
      modes: [{kappa: 1/t1, eta: efficiency, n_th: 0.024, n_input: 0.024, squeezing_db: 5.3}]
      gate: z0*Q^3/3
      nullifiers: {N: P + z0*exp(t/(2*t1))*Q^2}
    duration: 11.2
    time_unit: us
