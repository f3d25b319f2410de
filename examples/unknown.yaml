# The gate of model.yaml, with guesses for what a fit is to find. Times are in µs.
parameters: {kappa: 1, eta: 0.5, z: 0.5}
modes:
  - {kappa: kappa, eta: eta, squeezing_db: 7}
hamiltonian: z*Q^3/3
nullifiers: {N: P + z*t*Q^2}
