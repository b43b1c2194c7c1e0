"""The terms beyond the clean forest. A new one is a file here, and a line in TERMS.

Its fields then become keys of [model], arguments of `lyapx.flux_model`, and parameters of fits.
"""

from lyapx.maths.theory.terms.bao_damping import BaoDamping
from lyapx.maths.theory.terms.hcd import HighColumnDensity
from lyapx.maths.theory.terms.hcd_p1d import DampingWings
from lyapx.maths.theory.terms.ionising import IonisingBackground
from lyapx.maths.theory.terms.metals import Metals
from lyapx.maths.theory.terms.p1d_nuisances import P1DNuisances
from lyapx.maths.theory.terms.proximity import Proximity
from lyapx.maths.theory.terms.scales import Scales
from lyapx.maths.theory.terms.sky import SkyResidual
from lyapx.maths.theory.terms.term import Term
from lyapx.maths.theory.terms.tracer import TracerClustering

TERMS: tuple[type[Term], ...] = (
    Scales,
    BaoDamping,
    HighColumnDensity,
    IonisingBackground,
    Metals,
    SkyResidual,
    DampingWings,
    P1DNuisances,
    TracerClustering,
    Proximity,
)
