"""The factorization: its primitive, its plain JAX routes, and the native kernel."""
