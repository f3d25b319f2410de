# The set-ups of the paper's Figures 3, 4 and 5, for `cmm run --target paper`.
# Each study but `baselines` takes the keys of a sweep or a projection. docs/paper.md says which
# settings are the paper's and which are ours; paper_quotes.yaml holds the paper's numbers.
seed: 1

# Figure 3a. Time is in units of T, and the nullifier follows the phase gathered so far.
course:
  model:
    modes: [{kappa: 1, squeezing_db: 7}]
    hamiltonian: Q^3/3
    nullifiers: {N: P + t*Q^2}
  duration: {start: 0.02, stop: 1, num: 50}
  trajectories: 20000

# Figure 3b.
baselines:
  z: 1
  kappa_t: 1
  squeezing_db: 7
  bins: 40
  steps_per_bin: 10
  training: 10000
  trajectories: 10000

# Figure 3c.
map:
  z: 1
  kappa_t: 1
  squeezing_db: 7
  eta: {start: 0, stop: 1, num: 6}
  n_th: [0, 0.02, 0.05, 0.1, 0.25]
  trajectories: 20000

# Figures 4a and 4b. From here on, the ensembles are ten times the paper's 20,000: high degrees
# have heavy tails, and the paper's sampling error is worked out from ours.
cubic:
  <<: &efficiencies
    eta: {start: 0, stop: 1, num: 21}
    trajectories: 200000
  degree: 3
  z: 1
  kappa_t: 1
  squeezing_db: 7
quartic: {<<: *efficiencies, degree: 4, z: 0.5, kappa_t: 0.25, squeezing_db: 5}
quintic: {<<: *efficiencies, degree: 5, z: 0.1, kappa_t: 0.5, squeezing_db: 5}

# Figures 4c to 4f: a gate, then storage. Time is in units of 1/kappa.
triad:
  model:
    parameters: {coupling: 1.5, efficiency: 1}
    modes: [&mode {kappa: 1, eta: efficiency, squeezing_db: 7}, *mode, *mode]
    gate: coupling*Q1*Q2*Q3
    nullifiers:
      N1: P1 + coupling*exp(t/2)*Q2*Q3
      N2: P2 + coupling*exp(t/2)*Q1*Q3
      N3: P3 + coupling*exp(t/2)*Q1*Q2
  duration: [0.1, 0.25, 0.5]
  parameters:
    efficiency: {start: 0, stop: 1, num: 11}
  trajectories: 200000

# Figure 5. The input is a squeezed thermal state, as n_input defaults to n_th.
hardware:
  t1_us: 28
  t2_star_us: 2.8
  squeezing_db: 5.3
  z0: 0.33
  n_th: 0.024
  eta: [0.2, 0.4, 0.6, 0.8, 1]
  trajectories: 200000
