"""The CPU time of the errors, beside that of the measurement, on the paper's bins."""

import time
from dataclasses import replace

from evidence import size, write_table

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import PAPER_K_PAR, PAPER_THETA, PAPER_Z, Bands
from lyapx.maths.estimator.driver import measure
from lyapx.maths.mocks import BOSS, mock_forests
from lyapx.maths.uncertainty.covariance import KINDS, estimator_covariance, jackknife_error


def timed(action, *arguments):
    start = time.process_time()
    return action(*arguments), time.process_time() - start


def main():
    recipe, model = replace(BOSS, forests=size(300, tiny=70)), default_flux_power()
    bands = Bands(PAPER_Z, size(PAPER_K_PAR, tiny=PAPER_K_PAR[:4]))
    result, whole = timed(
        measure, mock_forests(recipe, model), bands, size(PAPER_THETA, tiny=PAPER_THETA[::9])
    )
    times = {"The measurement": whole, "``error_jackknife``": timed(jackknife_error, result, model)[1]}
    for kind in KINDS[1:]:
        # A new window, so that nothing is remembered from the last call.
        fresh = replace(result, window=replace(result.window))
        _, times[f"The ``{kind}`` covariance, with P1D resampled"] = timed(
            estimator_covariance, fresh, kind, model
        )
    write_table(
        "errors_cost", ["Step", "CPU seconds"], [[name, f"{seconds:.1f}"] for name, seconds in times.items()]
    )


if __name__ == "__main__":
    main()
