# A cubic phase gate on a squeezed mode, monitored through its loss. Times are in µs.
modes:
  - {kappa: 0.5, eta: 0.8, squeezing_db: 7}
hamiltonian: Q^3/6
nullifiers: {N: P + t/2*Q^2}
