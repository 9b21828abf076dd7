"""`jaxols check`: the answers on this machine's device, beside NumPy refits in float64."""
