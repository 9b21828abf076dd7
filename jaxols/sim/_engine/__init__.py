"""What runs where and when: the traced trial, its program, the workers and the hosts."""
