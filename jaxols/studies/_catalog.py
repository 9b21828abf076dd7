"""Every study that the command line offers, by name."""

from jaxols.studies import _bias, _coverage, _intervals, _jackknife, _risk, _treatment

STUDIES = {
    study.name: study
    for study in [
        _coverage.STUDY,
        *_bias.STUDIES,
        _jackknife.STUDY,
        *_treatment.STUDIES,
        _intervals.STUDY,
        _risk.STUDY,
    ]
}
