"""The function `evaluate` on folders of estimates, in the working directory."""

import csv

from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.loading import load_systems


def scored(*estimates, reference="ref", metrics=(), **options):
    systems = load_systems(estimates=estimates)
    return evaluate(reference, systems, "out", metrics, examples=0, **options)


def rows():
    with open("out/metrics.csv") as table:
        return list(csv.DictReader(table))
