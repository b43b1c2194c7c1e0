"""Which theories a mock can be drawn from."""

import numpy as np
from scipy.interpolate import CubicSpline

from lyapx.errors import LyapxError
from lyapx.maths.ripples import FINE_STEP
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.function import FunctionTheory
from lyapx.maths.theory.hankel import hankel_matrix, k_perp_grid
from lyapx.maths.theory.terms.metals import Metals

# A mock gives every mode its exact P1D. But it takes the correlation Px(θ) / P1D from a spline in k∥ (s/km),
# whose nodes are about this far apart. That may miss the theory's by this much.
_NODES = np.geomspace(0.007, 0.03, 6)
_TOLERANCE = 0.01
_TRIAL_Z, _TRIAL_THETA = 2.4, (0.0, 1e-4, 3e-4)


def check_mock_truth(theory: Theory, *, metals: bool = False) -> None:
    """Refuse a theory whose mock, with or without `metals`, would have another power than it predicts."""
    refused = [
        key for term in theory.terms if not term.is_smooth for key in term.amplitudes if getattr(term, key)
    ]
    # The sky residual is no part of the field: it is added to the pixels.
    drawn = ("sky_amplitude", *(Metals.amplitudes if metals else ()))
    refused = [key for key in refused if key not in drawn]
    if refused:
        remedy = ", or leave out model.preset" if theory.preset else ""
        raise LyapxError(
            "a mock cannot hold the terms of P1D alone, and has metal lines only with mock.metals = yes. "
            f"Set {', '.join(refused)} to 0 in [model]{remedy}"
        )
    if isinstance(theory, FunctionTheory):
        _check_function(theory)


def _check_function(theory: FunctionTheory) -> None:
    k_par = np.union1d(np.arange(0, _NODES[-1], FINE_STEP), _NODES)
    power = theory(_TRIAL_Z, k_perp_grid()[:, None], k_par)
    if len(bad := np.argwhere(~(np.isfinite(power) & (power >= 0)))):
        i, j = bad[0]
        raise LyapxError(
            f"a mock needs a finite power that is nowhere negative, but {theory.name} gives {power[i, j]:g} "
            f"at z = {_TRIAL_Z}, k_perp = {k_perp_grid()[i]:g}, k_par = {k_par[j]:g}"
        )
    p1d, *px = hankel_matrix(k_perp_grid(), _TRIAL_THETA) @ power
    correlation = np.array(px) / np.maximum(p1d, 1e-6 * p1d.max() + 1e-300)
    spline = CubicSpline(_NODES, correlation[:, np.isin(k_par, _NODES)], axis=1)
    error = np.abs(spline(k_par) - correlation)[:, k_par >= _NODES[0]].max()
    if error > _TOLERANCE:
        raise LyapxError(
            f"a mock cannot follow {theory.name}: its Px / P1D ripples in k∥ by {error:.2g}. A ripple can be "
            "drawn only as a factor that is the same at every k⊥"
        )
