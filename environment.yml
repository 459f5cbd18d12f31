# DOLFINx and the compiled packages that have to agree with it. pip adds the rest:
#   conda env create -f environment.yml && conda activate rrff-fenicsx && pip install ".[plot]"
name: rrff-fenicsx
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - libblas=*=*openblas # Otherwise the solver may choose BLIS, with the slow reference LAPACK.
  - dolfinx_mpc
  - h5py
  - matplotlib-base
  - python-gmsh
  - scipy
  - pip
