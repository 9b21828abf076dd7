"""The factorization: its routes in plain JAX, its derivative, and the same in C++."""
