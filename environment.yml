# What scripts/in-env takes from conda-forge. It then compiles Firedrake, libsupermesh and h5py
# against these. scripts/setup/build-conda reads one package a line, written without spaces.
name: samoa-fd
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - petsc=3.26.*=real_* # with MUMPS, hypre and parallel HDF5
  - petsc4py=3.26.0 # Firedrake 2026.10.0 accepts no other
  - slepc4py=3.26 # for Firedrake's eigensolver
  - openmpi
  - mpi4py
  - numpy
  - scipy
  - gcc=14 # the loop vectoriser of 15.3 makes some of Firedrake's kernels give wrong numbers
  - gxx=14
  - gfortran=14 # for libsupermesh
  - cmake
  - ninja
  - pkg-config
  - cython
  - pip
  - setuptools>=77.0.3
  - wheel
