"""The paper's simulations, one a module, as run by `jaxols run`."""
