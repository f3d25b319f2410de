# Every result that the paper quotes for its Figures 3, 4 and 5, and where ours is found: a study of
# paper.yaml, a variable of its file or of cmm.paper.derived, and a point.
#
# `value` is text, since its last digit says how it was rounded. `trajectories` is the paper's sample
# size. It states 20,000 for the cubic gate, and we assume the same for the other studies; the
# widths of its intervals in Figure 3b imply that half of them were held out.
quotes:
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
  - {figure: 3c, quantity: "Least η on the grid with ξ_corr < 1, n_th = 0.25", value: null,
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
