"""The factorization of a design, whether it is known by its columns or by its Gram matrix."""

from jaxols._factor.factors import Factors
from jaxols._factor.gram import factorize_gram
from jaxols._factor.problem import Problem
from jaxols._factor.routes import factorize_columns


def factorize(problem: Problem) -> Factors:
    return factorize_gram(problem) if problem.columns.dual else factorize_columns(problem)
