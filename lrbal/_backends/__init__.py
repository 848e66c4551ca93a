"""The pencil (A, E): products, shifted solves and eigenvectors. Only `petsc_*` import PETSc and SLEPc."""
