# From this folder: micromamba create -f environment.yml
name: cmm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.11
  - dask-core >=2025.1
  - h5py >=3.12.1
  - matplotlib-base >=3.9
  - netcdf4 >=1.7.2
  - llvmlite >=0.45
  - numpy >=2.0.1
  - pandas >=2.2.3
  - pydantic >=2.11
  - pyyaml >=6.0.2
  - rich >=13.9
  - scipy >=1.15.2
  - tabulate >=0.9
  - threadpoolctl >=3.5
  - typer >=0.19.2
  - xarray >=2025.1
  - pip
  - pip:
      - snakemake[reports]>=9.27,<10  # not on conda-forge
      - .
