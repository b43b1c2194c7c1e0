"""The CPU time of the errors, as a fraction of that of the measurement, on the paper's bins."""

import argparse
import time
from dataclasses import replace

import numpy as np

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator.driver import measure
from lyapx.maths.mocks import BOSS, mock_forests
from lyapx.maths.uncertainty.covariance import KINDS, estimator_covariance, jackknife_error


def timed(action, *arguments):
    start = time.process_time()
    return action(*arguments), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forests", type=int, default=300)
    recipe, model = replace(BOSS, forests=parser.parse_args().forests), default_flux_power()
    result, whole = timed(measure, mock_forests(recipe, model), Bands(PAPER_Z, PAPER_K_PAR), PAPER_THETA)
    print(f"{result.n_pairs[0]} forests, {len(result.region_gradient)} regions: {whole:.1f} s to measure")
    errors, seconds = timed(jackknife_error, result, model)
    print(f"error_jackknife, {np.isfinite(errors).sum()} bands: {seconds:.2f} s, {seconds / whole:.1%}")
    for kind in KINDS:
        # A new window, so that nothing is remembered from the last call.
        _, seconds = timed(estimator_covariance, replace(result, window=replace(result.window)), kind, model)
        print(f"{kind} covariance: {seconds:.2f} s, {seconds / whole:.1%}")


if __name__ == "__main__":
    main()
