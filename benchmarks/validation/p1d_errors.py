"""Do P1D's errors match the scatter of forests that are not Gaussian, and a closed form?

Each realisation gets its covariance from its own forests, which are weighted with a P1D that is too low.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
from evidence import kept, size, write_table

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import lone_forests as lone

# The field, the number of forests, the number of realisations, and the Fisher matrix.
CASES = {
    "Gaussian, 150": (lone.gaussian, 150, 150, "pairwise"),
    "Scattered amplitude, 150": (lone.scattered_amplitude, 150, 150, "local"),
    "Absorbers, 50": (lone.absorbed, 50, 150, "pairwise"),
    "Absorbers, 150": (lone.absorbed, 150, 150, "pairwise"),
    "Absorbers, 2400": (lone.absorbed, 2400, 50, "local"),
}
AMPLITUDES = ("amplitude", "amplitude at one z", "amplitude at low k", "tilt")
KINDS = {"``gaussian``": False, "``resampled``": True}


def scatter(distort, count, realisations, fisher):
    forests = lone.forests(size(count, tiny=20), distort, realisations=size(realisations, tiny=3), seed=2)
    measurements = lone.measure_each(forests, fisher=fisher)
    return [lone.pulls(measurements, resampled=choice) for choice in KINDS.values()]


def null_test():
    forests = lone.forests(size(150, tiny=20), lone.absorbed, realisations=size(100, tiny=3), seed=3)
    return lone.null_probabilities(forests, lone.measure_each(forests, fisher="local"), fisher="local")


def row(pulls):
    chi2, shift = pulls["chi2"], pulls["shift"]
    return [
        f"{chi2.mean():.2f} ± {chi2.std() / np.sqrt(len(chi2)):.2f}",
        *(f"{np.sqrt(np.mean(pulls[name] ** 2)):.2f}" for name in AMPLITUDES),
        f"{shift.mean() / shift.std():+.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="a folder that keeps the finished cases")
    work = parser.parse_args().work
    logging.disable(logging.WARNING)

    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        found = kept(work / f"case{number}.pkl", lambda case=case: scatter(*case))
        rows += [[name, kind, *row(pulls)] for kind, pulls in zip(KINDS, found, strict=True)]
    gaussian, resampled = kept(work / "null.pkl", null_test)
    quoted, expected = lone.amplitude_variances(size(300, tiny=20), realisations=size(20, tiny=2), seed=2)
    write_table(
        "errors_p1d",
        ["Forests", "Covariance", "χ²/ν", "Amplitude", "At one z", "At low k∥", "Tilt", "Bias, σ"],
        rows,
        figures={
            "null_gaussian": f"{np.mean(gaussian < 0.05):.0%}",
            "null_resampled": f"{np.mean(resampled < 0.05):.0%}",
            "closed_form": ", ".join(f"{ratio:.2f}" for ratio in np.sqrt(quoted / expected["true"])),
            "closed_form_gaussian": ", ".join(
                f"{ratio:.2f}" for ratio in np.sqrt(expected["gaussian"] / expected["true"])
            ),
        },
    )


if __name__ == "__main__":
    main()
