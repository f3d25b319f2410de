# The target `validation_small`: the checks of validation.yaml, with a rougher reference.
seed: 1

single_mode:
  records: 2
  cutoff: 100
  step: 2.5e-4
  coarse_cutoff: 90
  widths: [5e-4, 2e-3, 8e-3]

two_modes: {records: 1, cutoff: 14, step: 5e-4, coarse_cutoff: 13}

cutoff_scan: {records: 1, cutoffs: [40, 80], steps_per_bin: 1}

imperfections:
  cubic: 64
  quartic: 48
  two_modes: 10
  projection: 90
  device: 120
  seeded: 48
  each_alone: false
  seeds: 2
  kerr_cubic: [0.05]
  kerr_device: []
