"""JAX plumbing: the primitive, batches, rare work, arithmetic, and loading the kernel."""
