"""What the variables of the validation's files mean."""

import xarray as xr

LONG_NAMES = {
    "tail": "population of the highest five Fock levels",
    "seconds": "CPU time of one record in QuTiP",
    "cmm_seconds": "CPU time of one record in cmm",
    "integrator": "cmm's integrator",
    "width": "width of the record's bins, which is cmm's step",
    "cutoff": "Fock levels in each mode",
    "moment": "conditional moment of the nullifier",
    "dephasing": "kind of frequency noise",
    "reference": "conditional expectation in QuTiP, first record",
    "filtered": "conditional expectation in cmm, first record",
    "error": "RMS difference between cmm and QuTiP, over records and times",
    "endpoint_error": "RMS difference between cmm and QuTiP at the last time, over records",
    "slope": "slope of log error against log width, by least squares",
    "reference_change": "RMS change in QuTiP with twice the step and a lower cutoff",
    "truncation": "largest difference from QuTiP at the highest cutoff",
    "deviation": "largest difference between QuTiP and cmm",
    "statistic": "statistic of the ensemble",
    "standard_error": "standard error of the Fock-space ensemble's statistic",
    "xi_corr_loss_limited": "variance over the Gaussian bound, recentred, with no frequency noise",
}


def labelled(data: xr.Dataset) -> xr.Dataset:
    for name in LONG_NAMES.keys() & data.variables.keys():
        data[name].attrs["long_name"] = LONG_NAMES[str(name)]
    return data
