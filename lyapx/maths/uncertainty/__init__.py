"""The covariance of the estimator, beyond the Fisher matrix. docs/errors.rst has the formulas, (C1) onward.

Start at `covariance`. It calls `gaussian`, which fits the power to the data and hands it to `measured_sky`
for Eqs. (C4) to (C7). `resampling` corrects the result by the scatter between sky regions.
"""
