"""The cross-spectrum of tracers and forests. A tracer is a forest of one pixel, with δ = 1 and weight w.

Eqs. (22) and (23) of the paper then become Σ w_q u_Iᵗ s_α and Σ w_q s_αᵗ W_I s_β,
with s_α(v) = S_α(v, v_q).
"""
