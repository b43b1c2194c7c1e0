"""From forests to the gradient and Fisher matrix of Px: section IV of the paper.

driver.py                   The recipe. Start here.
basis.py, signal.py         The derivatives S_α, whole and as eigenmodes, on the grids of grids.py.
weighting/                  One forest's u = Rᵗ C⁻¹ δ and W = Rᵗ C⁻¹ R.
gradient.py                 The gradient, Eq. (22).
pairwise/                   The Fisher matrix, Eq. (23), pair by pair.
local/                      The same from local weights, for large surveys.
estimator.py, sums.py       The steps and sums that both of those share.
data_window.py              The response of the bands to a theory.
catalogue.py, pairs.py, sky.py, storage.py, weighted_forests.py
                            Which forests there are, which pair, and how they are kept.
"""
