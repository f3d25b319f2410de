parameters: {efficiency: 0.8}
modes: [{kappa: 1, eta: efficiency, squeezing_db: 4}]
gate: 0.1*Q^3
nullifiers: {N: P + 0.3*exp(t/2)*Q^2}
imperfections: {dephasing: 0.002, delay: 0.1, assumed: {efficiency: 0.7}}
