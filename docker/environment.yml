# 'make test-conda' builds and tests this environment. To use it, from the project's folder:
#   conda env create -f docker/environment.yml
#   conda activate cem-dolfinx
#   pip install --no-deps .
name: cem-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - pip
  - setuptools>=77
  - pytest>=8
  - c-compiler
  - fenics-dolfinx=0.11
  - mpich
  - mpi4py
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  # Left to itself, the solver takes BLIS with netlib's LAPACK, which is slower.
  - libblas=*=*openblas
  - liblapack=*=*openblas
  # The dependencies of pyproject.toml. imagecodecs, of its extra "tiff", conflicts with ADIOS2.
  - cffi>=1.16
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numpy>=2
  - pillow>=10.3
  - psutil>=5.9
  - pymetis>=2025.2
  - pyvista>=0.46
  - rasterio>=1.4
  - rich>=13.7
  - scipy>=1.15
  - threadpoolctl>=3.5
