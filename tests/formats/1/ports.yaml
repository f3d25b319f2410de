parameters: {height: 1.25}
waveforms:
  drive: {times: [0, 0.2, 0.8, 1], values: [0, height, height, 0]}
modes:
  - {kappa: 0.1 + 0.05*drive(t)^2, eta: 0, n_th: 0.02, squeezing_db: 2, readout_eta: 0.9}
channels:
  coupler: {operator: a, rate: "0.6*pulse(0.5, 1)", eta: 0.7}
  recoil: {operator: Q, rate: 0.02*drive(t), eta: 0.4}
hamiltonian: drive(t)*Q^3/4
nullifiers: {N: P + 0.75*Q^2}
