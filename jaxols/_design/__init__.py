"""A factored design, its operators, and what leaving out rows or columns does."""
