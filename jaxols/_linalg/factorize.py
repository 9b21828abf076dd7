"""The factorization of a design, whether it is known by its columns or by its Gram matrix."""

from jaxols._linalg.factors import Factors
from jaxols._linalg.from_gram import factorize_gram
from jaxols._linalg.problem import Problem
from jaxols._linalg.routes import factorize_columns


def factorize(problem: Problem) -> Factors:
    return factorize_gram(problem) if problem.columns.dual else factorize_columns(problem)
