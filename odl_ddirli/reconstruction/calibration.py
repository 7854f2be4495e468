"""Choosing the weights by simulating the user's scan on held-out training images."""

import concurrent.futures
from collections.abc import Mapping
from typing import Any

import numpy as np

from odl_ddirli.core.threads import limit_threads, serial_blas, thread_count
from odl_ddirli.noise.model import white_noise
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.runs import Runs, solutions
from odl_ddirli.reconstruction.weights import Weights, search

# Operators without a batch kernel cost in full for each image.
_IMAGES_IF_SLOW = 4


def calibrate(
    runs: Runs, prior: Prior, std: float, fixed: Mapping[str, Any]
) -> Weights:
    """Return the weights with the least error, leaving the ``fixed`` ones alone."""
    truth = prior._in_units(prior._held_out)
    if not (runs.is_linear and runs.is_thread_safe):
        truth = truth[:: -(-len(truth) // _IMAGES_IF_SLOW)]
    batches = [truth] if runs.is_linear else np.split(truth, len(truth))
    scans = [
        runs.apply(images) + std * white_noise(runs.range, len(images), seed)
        for seed, images in enumerate(batches)
    ]

    def error_of(weights: Weights) -> float:
        total = 0.0
        for images, data in zip(batches, scans, strict=True):
            ones = np.ones(len(data))
            results = runs.with_prior(prior, weights, data, std * ones, ones)
            total += runs.domain.norm(images - solutions(results)).sum()
        return total

    def error_on_one_thread(weights: Weights) -> float:
        with limit_threads(1), serial_blas():
            return error_of(weights)

    threads = thread_count() if runs.is_thread_safe else 1

    def errors_of(candidates: list[Weights]) -> list[float]:
        if min(threads, len(candidates)) <= 1:
            return list(map(error_of, candidates))
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            return list(pool.map(error_on_one_thread, candidates))

    return search(errors_of, fixed)
