import numpy as np
from scipy import cluster, integrate, interpolate, linalg, optimize, signal, sparse, spatial, stats
from scipy.sparse import linalg as sparse_linalg

points = np.random.default_rng(1).random((200, 3))
x = np.linspace(0, 1, 12)
y = np.sin(x)
FORMATS = ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
METHODS = ("BFGS", "L-BFGS-B", "Nelder-Mead", "Powell", "CG", "TNC", "SLSQP", "COBYLA")


def matrix():
    return sparse.random_array((30, 30), density=0.2, rng=1) + sparse.eye_array(30)


def decay(_, amount):
    return -amount


SAMPLES = {
    "frozen": lambda: [stats.norm(1, 2), stats.poisson(3), stats.beta(2, 3), stats.norm],
    "multivariate": lambda: [stats.multivariate_normal([0, 1]), stats.dirichlet([1, 2])],
    "own distributions": lambda: [
        stats.rv_histogram(np.histogram(y)),
        stats.rv_discrete(values=([1, 2], [0.5, 0.5])),
    ],
    "random variables": lambda: stats.Normal(mu=1, sigma=2),
    "density": lambda: [stats.gaussian_kde(y), stats.ecdf(y)],
    "tests": lambda: [
        *(stats.ttest_ind(x, y), stats.linregress(x, y), stats.describe(x), stats.pearsonr(x, y)),
        *(stats.kstest(x, "norm"), stats.binomtest(3, 9), stats.bootstrap([x], np.mean, rng=1)),
    ],
    "sequences": lambda: [stats.qmc.Sobol(2, rng=1), stats.qmc.Halton(2, rng=1)],
    "k-d trees": lambda: [spatial.KDTree(points), spatial.cKDTree(points, 2, boxsize=1)],
    "triangulation": lambda: spatial.Delaunay(points),
    "hulls": lambda: [spatial.ConvexHull(points), spatial.Voronoi(points[:, :2])],
    "rotation": lambda: spatial.transform.Rotation.from_rotvec(points),
    "sparse": lambda: [matrix().asformat(form) for form in FORMATS],
    "sparse sums": lambda: [
        matrix() @ matrix(),
        matrix() - matrix().T,
        sparse.csr_matrix(matrix())[::2],
    ],
    "operator": lambda: sparse_linalg.aslinearoperator(matrix()),
    "splines": lambda: [
        *(interpolate.CubicSpline(x, y), interpolate.PchipInterpolator(x, y)),
        *(interpolate.make_interp_spline(x, y), interpolate.Akima1DInterpolator(x, y)),
        interpolate.interp1d(x, y),
        interpolate.interp1d(x, y, "cubic"),
    ],
    "smoothing spline": lambda: interpolate.UnivariateSpline(x, y),
    "splines with more knots": lambda: [
        interpolate.UnivariateSpline(x, np.sin(9 * x), s=smoothing)
        for smoothing in (1, 0.1, 1e-3, 1e-12)
    ],
    "exact spline": lambda: interpolate.InterpolatedUnivariateSpline(x, y),
    "spline with knots": lambda: interpolate.LSQUnivariateSpline(x, y, [0.5]),
    "spline as a tuple": lambda: [interpolate.splrep(x, y), interpolate.make_splrep(x, y)],
    "surface": lambda: interpolate.RectBivariateSpline(x, x, np.outer(y, y)),
    "smooth surface": lambda: interpolate.SmoothBivariateSpline(*points.T),
    "on a grid": lambda: interpolate.RegularGridInterpolator((x, x), np.outer(y, y)),
    "linear": lambda: interpolate.LinearNDInterpolator(points[:, :2], points[:, 2]),
    "nearest": lambda: interpolate.NearestNDInterpolator(points[:, :2], points[:, 2]),
    "cubic": lambda: interpolate.CloughTocher2DInterpolator(points[:, :2], points[:, 2]),
    "radial": lambda: interpolate.RBFInterpolator(points[:, :2], points[:, 2], neighbors=9),
    "barycentric": lambda: interpolate.BarycentricInterpolator(x, y, rng=1),
    "minima": lambda: [optimize.minimize(optimize.rosen, [1.1, 1], method=m) for m in METHODS],
    "roots": lambda: [optimize.root(np.cos, [1, 2]), optimize.root_scalar(np.cos, bracket=(0, 2))],
    "fits": lambda: [
        optimize.least_squares(np.cos, [1]),
        optimize.curve_fit(lambda t, a: a * t, x, y, full_output=True),
    ],
    "programs": lambda: [optimize.linprog([1, 2], [[-1, -1]], [-1]), optimize.milp([1, 2])],
    "evolution": lambda: optimize.differential_evolution(
        optimize.rosen, [(0, 2)] * 2, maxiter=3, rng=1
    ),
    "solutions": lambda: [
        integrate.solve_ivp(decay, (0, 1), [1], method, dense_output=True)
        for method in ("RK45", "BDF", "LSODA", "Radau")
    ],
    "filters": lambda: [signal.butter(3, 0.2), signal.lti([1], [1, 2]), signal.find_peaks(y)],
    "factors": lambda: [linalg.lu_factor(points[:3]), linalg.cho_factor(np.eye(3))],
    "clusters": lambda: cluster.hierarchy.to_tree(cluster.hierarchy.linkage(points[:9])),
}
