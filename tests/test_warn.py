"""Warnings point at the user's line, so Python's default filter shows them once for each."""

import warnings

import cem_dolfinx as cem


def test_a_warning_is_shown_once_for_each_line_of_the_caller():
    series = cem.Series([0, 1], [0, 1])
    with warnings.catch_warnings(record=True, action="default") as seen:
        for _ in range(2):
            series.warn_if_short("rate", 2.0)
        series.warn_if_short("rate", 2.0)
    assert [(each.category, each.filename) for each in seen] == 2 * [
        (cem.AccuracyWarning, __file__)
    ]
