"""What jaxols needs of JAX: one primitive, batches, repairs and compiling. No statistics."""
