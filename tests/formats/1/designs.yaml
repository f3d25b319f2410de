sweeps:
  chosen: {z: 1, kappa_t: 1, squeezing_db: {best: [0, 15]}, feedforward: [displacement, shear], witness: best, cases: {cold: {n_th: 0}, warm: {n_th: 0.05}}, trajectories: 0}
projections:
  ancilla:
    model: {modes: [{kappa: 1, n_th: 0.01, fock: [0.79, 0.61j]}], nullifiers: {N: P + 0.49*Q^2}}
    duration: 2
    time: [0, 0.2]
    trajectories: 0
budgets:
  tolerances: {model: lab.yaml, duration: 0.4}
