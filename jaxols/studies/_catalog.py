"""Every study that the command line offers, by name."""

from jaxols.studies import _coverage

STUDIES = {study.name: study for study in [_coverage.STUDY]}
