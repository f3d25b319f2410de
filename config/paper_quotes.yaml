# Every result that the paper quotes, and where ours is found: a study of validation.yaml or of
# paper.yaml, a variable of its file or one that cmm.paper.quotes derives, and a point. A row with no
# `value` is a number of ours that belongs beside the others.
#
# `value` is text, since its last digit says how it was rounded. `trajectories` is the paper's sample
# size. It states 20,000 for the cubic gate, and we assume the same for the other studies; the
# widths of its intervals in Figure 3b imply that half of them were held out.
quotes:
  - {figure: "1a", quantity: "RMS error of ⟨P⟩, Euler–Maruyama", value: "9.35e-4",
     study: single_mode, variable: error, at: {observable: P, width: 5e-4, integrator: euler}}
  - {figure: "1a", quantity: "RMS error of ⟨P⟩, default",
     study: single_mode, variable: error, at: {observable: P, width: 5e-4, integrator: splitting}}
  - {figure: "1a", quantity: "QuTiP's own change in ⟨P⟩",
     study: single_mode, variable: reference_change, at: {observable: P}}
  - {figure: "1a", quantity: "Euler–Maruyama's error over the default's, ⟨P⟩",
     study: single_mode, variable: gain, at: {observable: P, width: 5e-4}}
  - {figure: "1b", quantity: "RMS error of ⟨P²⟩, Euler–Maruyama", value: "2.73e-3",
     study: single_mode, variable: error, at: {observable: P², width: 5e-4, integrator: euler}}
  - {figure: "1b", quantity: "RMS error of ⟨P²⟩, default",
     study: single_mode, variable: error, at: {observable: P², width: 5e-4, integrator: splitting}}
  - {figure: "1b", quantity: "QuTiP's own change in ⟨P²⟩",
     study: single_mode, variable: reference_change, at: {observable: P²}}
  - {figure: "1b", quantity: "Euler–Maruyama's error over the default's, ⟨P²⟩",
     study: single_mode, variable: gain, at: {observable: P², width: 5e-4}}
  - {figure: "1c", quantity: "RMS error of ⟨P³⟩, Euler–Maruyama", value: "9.70e-3",
     study: single_mode, variable: error, at: {observable: P³, width: 5e-4, integrator: euler}}
  - {figure: "1c", quantity: "RMS error of ⟨P³⟩, default",
     study: single_mode, variable: error, at: {observable: P³, width: 5e-4, integrator: splitting}}
  - {figure: "1c", quantity: "QuTiP's own change in ⟨P³⟩",
     study: single_mode, variable: reference_change, at: {observable: P³}}
  - {figure: "1c", quantity: "Euler–Maruyama's error over the default's, ⟨P³⟩",
     study: single_mode, variable: gain, at: {observable: P³, width: 5e-4}}
  - {figure: "1c", quantity: "RMS error of ⟨P³⟩, no Moyal source", value: "1.65e-1",
     study: single_mode, variable: error, at: {observable: P³, width: 5e-4, integrator: euler_without_moyal}}
  - {figure: "1", quantity: "Tail population", value: "4.05e-9",
     study: single_mode, variable: largest_tail,
     note: the largest of all records and times}
  - {figure: "1d", quantity: "RMS error of ⟨Q₁Q₂P₁⟩, Euler–Maruyama", value: "1.48e-4",
     study: two_modes, variable: error, at: {observable: Q₁Q₂P₁, width: 5e-4, integrator: euler}}
  - {figure: "1d", quantity: "RMS error of ⟨Q₁Q₂P₁⟩, default",
     study: two_modes, variable: error, at: {observable: Q₁Q₂P₁, width: 5e-4, integrator: splitting}}
  - {figure: "1d", quantity: "QuTiP's own change in ⟨Q₁Q₂P₁⟩",
     study: two_modes, variable: reference_change, at: {observable: Q₁Q₂P₁}}
  - {figure: "1d", quantity: "Euler–Maruyama's error over the default's, ⟨Q₁Q₂P₁⟩",
     study: two_modes, variable: gain, at: {observable: Q₁Q₂P₁, width: 5e-4},
     note: limited by QuTiP's own error}

  - {figure: "2a", quantity: "Endpoint error of ⟨P⟩ at Δt = 2.5e-4, Euler–Maruyama", value: "3.62e-4",
     study: single_mode, variable: endpoint_error, at: {observable: P, width: 2.5e-4, integrator: euler}}
  - {figure: "2a", quantity: "Endpoint error of ⟨P⟩ at Δt = 2.5e-4, default",
     study: single_mode, variable: endpoint_error, at: {observable: P, width: 2.5e-4, integrator: splitting}}
  - {figure: "2a", quantity: "Endpoint error of ⟨P²⟩ at Δt = 2.5e-4, Euler–Maruyama", value: "3.06e-4",
     study: single_mode, variable: endpoint_error, at: {observable: P², width: 2.5e-4, integrator: euler}}
  - {figure: "2a", quantity: "Endpoint error of ⟨P²⟩ at Δt = 2.5e-4, default",
     study: single_mode, variable: endpoint_error, at: {observable: P², width: 2.5e-4, integrator: splitting}}
  - {figure: "2a", quantity: "Endpoint error of ⟨P³⟩ at Δt = 2.5e-4, Euler–Maruyama", value: "8.68e-4",
     study: single_mode, variable: endpoint_error, at: {observable: P³, width: 2.5e-4, integrator: euler}}
  - {figure: "2a", quantity: "Endpoint error of ⟨P³⟩ at Δt = 2.5e-4, default",
     study: single_mode, variable: endpoint_error, at: {observable: P³, width: 2.5e-4, integrator: splitting}}
  - {figure: "2b", quantity: "Nullifier variance at cutoff 40, largest difference from 120", value: "1.17e-1",
     study: cutoff_scan, variable: truncation, at: {cutoff: 40, against: 120, moment: variance}}
  - {figure: "2b", quantity: "Nullifier variance at cutoff 100, largest difference from 120", value: "7.85e-4",
     study: cutoff_scan, variable: truncation, at: {cutoff: 100, against: 120, moment: variance}}
  - {figure: "2b", quantity: "Nullifier variance at cutoff 120, largest difference from cmm",
     study: cutoff_scan, variable: deviation, at: {cutoff: 120, moment: variance}}
  - {figure: "2b", quantity: "Final tail population at cutoff 40", value: "1.67e-4",
     study: cutoff_scan, variable: tail, at: {cutoff: 40}}
  - {figure: "2b", quantity: "Final tail population at cutoff 120", value: "5.25e-8",
     study: cutoff_scan, variable: tail, at: {cutoff: 120}}
  - {figure: "2c", quantity: "QuTiP at cutoff 120 (s)", value: "12.94",
     study: cutoff_scan, variable: median_seconds, at: {cutoff: 120},
     note: "at the reference's step, not QuTiP's fastest"}
  - {figure: "2c", quantity: "The hierarchy (s)", value: "0.075",
     study: cutoff_scan, variable: cmm_seconds,
     note: other hardware}
  - {figure: "2c", quantity: "Speed-up", value: "172",
     study: cutoff_scan, variable: speed_up, at: {cutoff: 120},
     note: "at the reference's step, not QuTiP's fastest"}

  - {figure: "3a, 4a", quantity: "ξ_unc, cubic", value: "1.12768",
     study: cubic, variable: xi_unc, at: {eta: 1}, trajectories: 20000}
  - {figure: "3a, 4a", quantity: "ξ_corr, cubic", value: "0.68530",
     study: cubic, variable: xi_corr, at: {eta: 1}, trajectories: 20000}
  - {figure: 3a, quantity: "Variance removed, cubic (%)", value: "39.2",
     study: cubic, variable: recovered, at: {eta: 1}, scale: 100, trajectories: 20000}

  - {figure: 3b, quantity: "ξ, no correction", value: "1.1257",
     study: baselines, variable: xi, at: {displacement: none}, trajectories: 10000}
  - {figure: 3b, quantity: "ξ, gain on the integrated current", value: "1.1262",
     study: baselines, variable: xi, at: {displacement: gain}, trajectories: 10000,
     note: exact for unlimited training}
  - {figure: 3b, quantity: "ξ, 40-bin linear filter", value: "1.1294",
     study: baselines, variable: xi, at: {displacement: linear}, trajectories: 10000,
     note: exact for unlimited training}
  - {figure: 3b, quantity: "ξ, conditional mean", value: "0.6861",
     study: baselines, variable: xi, at: {displacement: conditional}, trajectories: 10000}
  - {figure: 3b, quantity: "Interval's lower end, no correction", value: "1.0919",
     study: baselines, variable: xi_low, at: {displacement: none}}
  - {figure: 3b, quantity: "Interval's upper end, no correction", value: "1.1582",
     study: baselines, variable: xi_high, at: {displacement: none}}
  - {figure: 3b, quantity: "Interval's lower end, conditional mean", value: "0.6842",
     study: baselines, variable: xi_low, at: {displacement: conditional}}
  - {figure: 3b, quantity: "Interval's upper end, conditional mean", value: "0.6883",
     study: baselines, variable: xi_high, at: {displacement: conditional}}

  - {figure: 3c, quantity: "Least η on the grid with ξ_corr < 1, n_th = 0", value: "0.4",
     study: map, variable: least_grid_eta, at: {n_th: 0}}
  - {figure: 3c, quantity: "Least η on the grid with ξ_corr < 1, n_th = 0.02", value: "0.4",
     study: map, variable: least_grid_eta, at: {n_th: 0.02}}
  - {figure: 3c, quantity: "Least η on the grid with ξ_corr < 1, n_th = 0.05", value: "0.6",
     study: map, variable: least_grid_eta, at: {n_th: 0.05}}
  - {figure: 3c, quantity: "Least η on the grid with ξ_corr < 1, n_th = 0.1", value: "1.0",
     study: map, variable: least_grid_eta, at: {n_th: 0.1},
     note: sampling cannot decide η = 0.8}
  - {figure: 3c, quantity: "Least η on the grid with ξ_corr < 1, n_th = 0.25", value: none,
     study: map, variable: least_grid_eta, at: {n_th: 0.25}}

  - {figure: 4a, quantity: "ξ_unc, quartic", value: "1.08758",
     study: quartic, variable: xi_unc, at: {eta: 1}, trajectories: 20000}
  - {figure: 4a, quantity: "ξ_corr, quartic", value: "0.74301",
     study: quartic, variable: xi_corr, at: {eta: 1}, trajectories: 20000}
  - {figure: 4a, quantity: "ξ_unc, quintic", value: "1.23618",
     study: quintic, variable: xi_unc, at: {eta: 1}, trajectories: 20000}
  - {figure: 4a, quantity: "ξ_corr, quintic", value: "0.91938",
     study: quintic, variable: xi_corr, at: {eta: 1}, trajectories: 20000}

  - {figure: 4c, quantity: "Variance removed, triad's N1 (%)", value: "33.4",
     study: triad, variable: recovered, at: {duration: 0.25, efficiency: 1, nullifier: N1},
     scale: 100, trajectories: 20000}
  - {figure: 4c, quantity: "Variance removed, triad's N2 (%)", value: "33.1",
     study: triad, variable: recovered, at: {duration: 0.25, efficiency: 1, nullifier: N2},
     scale: 100, trajectories: 20000}
  - {figure: 4c, quantity: "Variance removed, triad's N3 (%)", value: "31.9",
     study: triad, variable: recovered, at: {duration: 0.25, efficiency: 1, nullifier: N3},
     scale: 100, trajectories: 20000}
  - {figure: 4e, quantity: "Joint ξ_unc of the triad",
     study: triad, variable: xi_joint_unc, at: {duration: 0.25, efficiency: 1}}
  - {figure: 4e, quantity: "Joint ξ_corr of the triad",
     study: triad, variable: xi_joint_corr, at: {duration: 0.25, efficiency: 1}}

  - {figure: 5a, quantity: "ξ_unc at T2*", value: "0.4917",
     study: hardware, variable: xi_unc, at: {eta: 1, time: 2.8}, trajectories: 20000}
  - {figure: 5a, quantity: "ξ_corr at T2*", value: "0.4679",
     study: hardware, variable: xi_corr, at: {eta: 1, time: 2.8}, trajectories: 20000}
  - {figure: 5b, quantity: "Variance removed at T2* (%)", value: "4.8",
     study: hardware, variable: recovered, at: {eta: 1, time: 2.8}, scale: 100, trajectories: 20000}
  - {figure: 5b, quantity: "Most variance removed (%)", value: "9.9",
     study: hardware, variable: peak_recovered, at: {eta: 1}, scale: 100, trajectories: 20000}
  - {figure: 5b, quantity: "Time of that peak (µs)", value: "11.2",
     study: hardware, variable: peak_time, at: {eta: 1},
     note: the peak is flat}
  - {figure: 5c, quantity: "Lifetime, record ignored (µs)", value: "18.9",
     study: hardware, variable: lifetime_unc, at: {eta: 1}, trajectories: 20000}
  - {figure: 5c, quantity: "Lifetime, recentred at η = 0.4 (µs)", value: "20.9",
     study: hardware, variable: lifetime_corr, at: {eta: 0.4}, trajectories: 20000}
  - {figure: 5c, quantity: "Lifetime, recentred at η = 0.6 (µs)", value: "21.9",
     study: hardware, variable: lifetime_corr, at: {eta: 0.6}, trajectories: 20000}
  - {figure: 5c, quantity: "Lifetime, recentred at η = 0.8 (µs)", value: "23.0",
     study: hardware, variable: lifetime_corr, at: {eta: 0.8}, trajectories: 20000}
  - {figure: 5c, quantity: "Lifetime, recentred at η = 1 (µs)", value: "23.8",
     study: hardware, variable: lifetime_corr, at: {eta: 1}, trajectories: 20000}
  - {figure: 5c, quantity: "Extension of the lifetime (µs)", value: "4.9",
     study: hardware, variable: extension, at: {eta: 1}, trajectories: 20000,
     note: our interval errs wide}
  - {figure: 5c, quantity: "Extension of the lifetime (%)", value: "26",
     study: hardware, variable: relative_extension, at: {eta: 1}, scale: 100, trajectories: 20000,
     note: our interval errs wide}
