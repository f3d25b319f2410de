parameters: {gamma: 0.15, efficiency: 0.8}
modes:
  - {kappa: 0.5, eta: efficiency, n_th: 0.1, squeezing_db: 6, n_input: 0.05, alpha: 1+1j}
  - {kappa: 1, eta: 0}
gate: 0.05*Q1^3
hamiltonian: gamma*Q1^3 + 0.3*sin(3*t)*P1 + pulse(0, 0.5)*Q1*Q2/10
observables: {P: P1, P_3: P1^3}
nullifiers: {N: P1 + (0.15 + 3*gamma*t)*Q1^2, M: P2}
