# The target `validation`: how hard QuTiP works on each set-up. docs/validation.md describes them.
seed: 1

single_mode:
  records: 12
  cutoff: 130
  step: 6.25e-5
  coarse_cutoff: 110  # each record is run again here, at twice the step, to show QuTiP's own error
  widths: [2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3, 8e-3]  # of the bins that cmm is given

# The ratio of the two integrators' errors varies widely between records, so one is too few.
two_modes: {records: 3, cutoff: 18, step: 2.5e-4, coarse_cutoff: 16}

# The paper gives only κT = 0.75. κ = 1 gives errors and tails of the size that it quotes.
cutoff_scan: {kappa: 1, records: 3, cutoffs: [40, 60, 80, 100, 120], steps_per_bin: 2}

dephasing: {records: 1000, cutoff: 120, steps: 100}  # records for each kind of noise
