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

cutoff_scan: {records: 3, cutoffs: [40, 60, 80, 100, 120], steps_per_bin: 2}

imperfections:
  # The cutoff of each family of cases. Each is run again at three quarters of it.
  cubic: 80
  quartic: 64
  two_modes: 13
  projection: 120
  device: 160
  seeded: 48
  each_alone: true
  seeds: 24
  kerr_cubic: [0.03, 0.04, 0.05, 0.08, 0.12]
  kerr_device: [3e-4, 6e-4, 1e-3, 2e-3]  # in 1/µs
