"""Folders of noise, and the `evaluate` command on them, in the working directory."""

import json
from unittest import mock

import awkward
import numpy as np

from harp_dac import evaluate


def white(seed, length=6000):
    return 0.1 * np.random.default_rng(seed).standard_normal(length)


def write(here, folder, count, noise=0.0, **options):
    """Files of white noise, each with an error of its own size."""
    for n in range(count):
        error = noise * (1 + n % 3) * white(99)
        awkward.write(here / f"{folder}/{n}.wav", white(n) + error, subtype="FLOAT", **options)


def scored(arguments, output="out"):
    """Drawing the plots would take most of the time, and other tests check them."""
    with mock.patch("harp_dac.report.page._picture", return_value="a picture"):
        evaluate.main(f"--output {output} --metrics --examples 0 {arguments}".split())
    with open(f"{output}/summary.json") as file:
        return json.load(file)


def means(summary, metric):
    return [score["metrics"][metric]["mean"] for score in summary["domains"]["all"]["scores"]]
