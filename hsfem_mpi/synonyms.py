"""The words of other programs and fields for ours, so that a suggestion can go by meaning."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple


class Meaning(NamedTuple):
    """One of our words, the others that stand for it, and what to mind when changing to it."""

    word: str
    others: str
    note: str = ""


# A word with several meanings has the likeliest first. Only those that fit the place are offered.
_MEANINGS = [
    Meaning("std", "variance var sigma2 sill", "It is the square root of the variance."),
    Meaning("sigma", "variance var sigma2", "It is the square root of the variance."),
    Meaning("std", "sigma sd stdev stddev deviation standarddeviation amplitude"),
    Meaning("sigma", "std sd stdev stddev"),
    Meaning("length", "range", "It is a spherical variogram's range, and a share of any other's."),
    Meaning("length", "lenscale lengthscale correlationlength corrlength correlation scale ell l"),
    Meaning("covariance", "kernel model variogram cov type kind"),
    Meaning("smoothness", "nu"),
    Meaning("angle", "angles rotation azimuth", "It is in degrees, anticlockwise from x."),
    Meaning("data", "boreholes measurements observations conditioning condpos condval"),
    Meaning("keep", "energy fraction truncation explainedvariance"),
    Meaning("count", "n num number size samples nsamples numsamples terms nterms modes nmodes"),
    Meaning("mean", "mu average avg expectation background trend"),
    Meaning("law", "distribution dist pdf"),
    Meaning("range", "bounds interval limits support"),
    Meaning("bounds", "domain extent range limits size box length lengths"),
    Meaning("cells", "elements element resolution divisions nx ny nz n shape boxes centroids"),
    Meaning("nodes", "vertices vertex points"),
    Meaning("simplices", "triangles tetrahedra connectivity"),
    Meaning("file", "path filename"),
    Meaning("dataset", "variable var key name"),
    Meaning("sheet", "worksheet tab sheetname"),
    Meaning("axes", "order dims dimensions indexing transpose layout axisorder"),
    Meaning("rule", "method sampler sampling scheme type"),
    Meaning("seed", "randomstate rng randomseed"),
    Meaning("order", "level degree"),
    Meaning("tolerance", "tol rtol accuracy error eps epsilon"),
    Meaning("size", "rank k"),
    Meaning("memory_gb", "memory mem ram"),
    Meaning("mesh", "grid domain geometry"),
    Meaning("coefficient", "conductivity permeability diffusivity transmissivity material"),
    Meaning("forcings", "sources source loads load rhs wells scenarios"),
    Meaning("boundary", "bc bcs boundaryconditions conditions"),
    Meaning("quantities", "outputs output qoi qois observations functionals"),
    Meaning("realisations", "ensemble fields samples"),
    Meaning("anisotropy", "tensor"),
    Meaning("reaction", "leakage leakance absorption sink decay c"),
    Meaning("parameters", "params uncertain inputs"),
    Meaning("add", "plus sum base combine"),
    Meaning("radius", "diameter", "It is half of the diameter."),
    Meaning("max", "maximum peak highest"),
    Meaning("min", "minimum lowest"),
    Meaning("median", "mean mu scale", "It is that of the value, not of its logarithm."),
    Meaning("value", "dirichlet head temperature pressure potential fixed"),
    Meaning("flux", "neumann inflow flow heatflux", "A positive one flows in."),
    Meaning("flux", "noflow insulated adiabatic sealed", "A sealed wall is flux = 0."),
    Meaning("robin", "convection htc h transfer conductance leakance cauchy"),
    Meaning("ambient", "tinf tamb outside external stage"),
    Meaning("flow", "flux outflow discharge", "It is positive outwards."),
    Meaning("point", "location position coordinates at well probe xy"),
    Meaning("points", "wells locations"),
    Meaning("rate", "pumping pumpingrate extraction discharge", "A positive one is a source."),
    Meaning("rate", "q flow flowrate flux strength power magnitude amount volume"),
    Meaning("formula", "expression expr function equation f value density"),
    Meaning("table", "csv"),
    Meaning("regions", "zones materials subdomains"),
    Meaning("region", "zone material subdomain"),
    Meaning("quantiles", "percentiles percentile", "They lie between 0 and 1."),
    Meaning("exceeds", "threshold thresholds exceedance above limit"),
    Meaning("elsewhere", "default rest other others else otherwise"),
    Meaning("everywhere", "all domain whole"),
    Meaning("exp", "log ln lognormal logarithmic exponential", "It takes the values as log a."),
    Meaning("identity", "none linear no normal"),
    Meaning("normal", "lognormal", 'With transform = "exp", it makes a lognormal.'),
    Meaning("uniform", "loguniform", 'With transform = "exp", it makes a log-uniform.'),
    Meaning("normal", "gaussian gauss"),
    Meaning("gaussian", "squaredexponential sqexp rbf se normal expquad"),
    Meaning("exponential", "exp markov ornsteinuhlenbeck"),
    Meaning("mc", "random montecarlo iid"),
    Meaning("sobol", "qmc quasimontecarlo quasirandom halton lhs latinhypercube"),
    Meaning("smolyak", "sparse sparsegrid collocation quadrature"),
    Meaning("direct", "lu cholesky mumps"),
    Meaning("iterative", "cg pcg gmres amg"),
    Meaning("left", "west xmin"),
    Meaning("right", "east xmax"),
    Meaning("bottom", "south ymin"),
    Meaning("top", "north ymax"),
    Meaning("front", "zmin"),
    Meaning("back", "zmax"),
    Meaning("x", "lon long longitude", "It must be in the mesh's own coordinates."),
    Meaning("y", "lat latitude", "It must be in the mesh's own coordinates."),
    Meaning("z", "depth", "It must be in the mesh's own coordinates, so mind the sign."),
    Meaning("where", "if ifelse iif step heaviside piecewise", "It takes a condition, a and b."),
    Meaning("log10", "lg"),
    Meaning("pow", "power square"),
    Meaning("clip", "clamp"),
    Meaning("hypot", "norm dist distance"),
    Meaning("sign", "sgn signum"),
]
# A misspelt synonym counts if it is this like the right one, and more so than any known word.
_LIKENESS = 0.85


def meaning(word: str, known: Sequence[str]) -> Meaning | None:
    """The known word that this one stands for, if any."""
    plain = re.sub(r"[\s_-]", "", word[:100].casefold())
    # Reversed, so that the first meaning of a word wins.
    offered = {
        other: entry
        for entry in reversed(_MEANINGS)
        if entry.word in known
        for other in entry.others.split()
    }
    if plain in offered or not offered:
        return offered.get(plain)
    near = difflib.get_close_matches(plain, [*offered, *known], 1, _LIKENESS)
    return offered.get(near[0]) if near and near[0] not in known else None
