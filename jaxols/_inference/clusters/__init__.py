"""Each cluster's score in a sandwich variance. `cr2.py` is the place to start."""
