"""The effects given normal pseudo-observations of the linear predictor, for many cases of the parameters at once.

Less the regression, the pseudo-observations are r = Z S u + v + e, with these independent parts:

- u ~ N(0, Q⁻¹) has the levels of all shared effects. Z is their design, S the diagonal of their SDs, and Q is sparse.
- v has the local effects, with the covariance B over an area's slots.
- e is noise, with the covariance N over an area's slots.

With R = blockdiag(B + N), the covariance of r is V = R + Z S Q⁻¹ S Z'. Given r, u has the sparse precision
P = Q + S Z'R⁻¹Z S, and S u has the covariance C = S P⁻¹ S. Everything follows from R and P by Woodbury's identity, so
no areas × areas matrix is formed. A slot without data has zeros in R⁻¹.

Where each area has one slot, v and e may have a covariance K, as when a covariate's reading shares the sampling error.
Then R = B + N + 2 K, and v has the covariance B + K with r. That replaces B in every product with R⁻¹ below.

Every array that depends on the parameters has a leading axis over their cases.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.effects.base import Values
from bayessae.effects.linking import Linking
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import Gls, NormalPrior, from_cross_products
from bayessae.numerics.sparse_cholesky import Pattern, factorise

_RELATIVE_JITTER = 1e-11  # on the diagonal, so that a singular covariance has a Cholesky factor
_ABSOLUTE_JITTER = 1e-30  # the same for a covariance of zero
# Of the diagonal of R⁻¹. That of V⁻¹ is a difference, which rounding may take below zero.
_LEAST_PRECISION_SHARE = 1e-9
_LARGE_MAP = 300  # levels. This and the next are judgements of speed.
_LARGE_MAP_BATCHING = 4


# These four take stacks of matrices. Most models have one slot, and then plain arithmetic is much faster.
def _times(matrices: Array, values: Array) -> Array:
    return matrices * values if matrices.shape[-1] == 1 else matrices @ values


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _log_det(matrices: Array) -> Array:
    return np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices).logabsdet


def _root(matrices: Array) -> Array:
    """Return Cholesky factors, also of singular matrices."""
    if matrices.shape[-1] == 1:
        return np.sqrt(np.maximum(matrices, 0))
    jitter = np.eye(matrices.shape[-1]) * (_RELATIVE_JITTER * np.abs(matrices) + _ABSOLUTE_JITTER)
    return np.linalg.cholesky(matrices + jitter)


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _sparse_times(matrix: sparse.sparray, values: Array) -> Array:
    """Multiply each case of ``values``, shaped (cases, rows, columns), by a sparse matrix."""
    rows_first = np.moveaxis(values, 0, 1)
    product = matrix @ rows_first.reshape(len(rows_first), -1)
    return np.moveaxis(product.reshape(-1, *rows_first.shape[1:]), 0, 1)


class SharedEffects:
    """The levels u of all shared effects in one vector, and the pattern on which Q and P are stored.

    An area loads on only a few levels, at most ``width``. So its rows Z_i of the design are kept dense over those.

    - ``design`` is Z, shaped (cells, levels), and ``constraints`` has the combinations of u that are zero.
    - ``touched`` lists each area's levels, shaped (areas, width). ``loadings`` has the Z_i, (areas, slots, width).
    - ``pair_places`` finds each pair of an area's levels in the pattern, shaped (areas, width, width).
    - ``from_areas`` adds up matrices of that shape, once flattened, into entries of the pattern.
    """

    def __init__(self, linking: Linking) -> None:
        self.linking = linking
        structures = [piece.shared.structure for piece in linking.pieces]
        designs = [linking.design(piece) for piece in linking.pieces]
        sizes = [design.shape[1] for design in designs]
        self.design = sparse.csr_array(sparse.hstack(designs))
        self.constraints = sparse.csr_array(sparse.block_diag([structure.constraints for structure in structures]))
        self.touched, self.loadings = self._by_area()
        self._piece_of_level = np.repeat(np.arange(len(sizes)), sizes)

        # Q = Σ (−ρ)^power × matrix, with a term for each matrix of each piece.
        self._terms = []
        triangles = []
        for piece, structure in enumerate(structures):
            for power, matrix in enumerate(structure.matrices):
                self._terms.append((piece, power))
                triangles.append(sparse.triu(matrix, format="coo"))
        piece_starts = np.cumsum([0, *sizes])
        starts = [piece_starts[piece] for piece, _ in self._terms]
        rows, columns = np.hstack([start + np.array(t.coords) for start, t in zip(starts, triangles, strict=True)])

        first, second = np.broadcast_arrays(self.touched[:, :, None], self.touched[:, None, :])
        self.pattern = Pattern(np.append(rows, first), np.append(columns, second), sum(sizes))
        stored = len(self.pattern.keys)
        self.pair_places = self.pattern.places(first, second)
        upper = np.flatnonzero(first <= second)
        self.from_areas = sparse.csr_array(
            (np.ones(len(upper)), (self.pair_places.ravel()[upper], upper)), (stored, first.size)
        )

        term = np.repeat(np.arange(len(triangles)), [triangle.nnz for triangle in triangles])
        entries = np.concatenate([triangle.data for triangle in triangles])
        self._from_terms = sparse.csr_array(
            (entries, (self.pattern.places(rows, columns), term)), (stored, len(triangles))
        )

    def _by_area(self) -> tuple[Array, Array]:
        """Return ``touched`` and ``loadings``. An area with fewer levels than others repeats one, without a loading."""
        layout = self.linking.layout
        levels = self.design.shape[1]
        listed = self.design.tocoo()
        area, slot = np.divmod(layout.places[listed.row], layout.shape[1])
        pairs, pair_of_entry = np.unique(area.astype(np.int64) * levels + listed.col, return_inverse=True)
        pair_area, pair_level = np.divmod(pairs, levels)
        rank = np.arange(len(pairs)) - np.searchsorted(pair_area, pair_area)  # of a level among its area's
        width = rank.max() + 1

        touched = np.zeros((layout.shape[0], width), dtype=np.int64)
        touched[pair_area] = pair_level[:, None]
        touched[pair_area, rank] = pair_level
        loadings = np.zeros((*layout.shape, width))
        loadings[area, slot, rank[pair_of_entry]] = listed.data
        return touched, loadings

    def prior(self, values: Values) -> tuple[Array, Array]:
        """Return the diagonal of S, shaped (cases, levels), and Q, shaped (cases, entries of the pattern)."""
        by_piece = np.array([self.linking.shared_parameters(piece, values) for piece in self.linking.pieces])
        variance, dependence = by_piece.swapaxes(0, 1)[..., 0, 0]  # each (pieces, cases)
        weights = np.array([(-dependence[piece]) ** power for piece, power in self._terms])
        return np.sqrt(variance).T[:, self._piece_of_level], (self._from_terms @ weights).T

    def prior_log_det(self, precision: Array) -> Array:
        """Return log |Q| under the constraints. It is worked out only once, unless a piece has a dependence ρ."""
        if len(self._terms) > len(self.linking.pieces):
            return factorise(self.pattern, precision, self.constraints).log_det
        return self._fixed_log_det

    @cached_property
    def _fixed_log_det(self) -> Array:
        return factorise(self.pattern, self._from_terms.sum(axis=1)[None], self.constraints).log_det


class Panel:
    """What stays the same over the parameters' values: which slots have data, and the shared effects' pattern."""

    def __init__(self, linking: Linking, sampled: Array) -> None:
        self.layout = linking.layout
        self.seen = linking.layout.grid(sampled)  # (areas, slots): whether it has a direct estimate
        self.pairs = self.seen[:, :, None] & self.seen[:, None, :]  # (areas, slots, slots): whether both have
        self.padding = np.eye(self.seen.shape[1]) * ~self.pairs  # 1 on the others' diagonal, to make R invertible
        self.shared = SharedEffects(linking) if linking.pieces else None

    @property
    def cost(self) -> int:
        """About the numbers that one case needs, by which the cases are split into blocks."""
        of_shared = 0 if self.shared is None else self.shared.loadings.size + len(self.shared.pattern.keys)
        return (self.pairs.size + of_shared) // self.batching

    @property
    def batching(self) -> int:
        """How many times larger the blocks of cases are. On a large map the sparse inverse costs much per call."""
        is_large = self.shared is not None and self.shared.pattern.size > _LARGE_MAP
        return _LARGE_MAP_BATCHING if is_large else 1


class Joint:
    """The joint normal distribution of the effects and the pseudo-observations, in the module's notation.

    ``block`` is B, ``noise`` is N and ``cross`` is K. They broadcast to (cases, areas, slots, slots). Without ``noise``
    nothing is observed, so that `draw` draws from the prior. The methods take and return arrays over all the cells,
    shaped (cases or 1, cells, columns), unless they say otherwise.
    """

    def __init__(
        self, panel: Panel, values: Values, block: Array, noise: Array | None, cross: Array | None = None
    ) -> None:
        self.panel = panel
        self.block = block
        self.noise = np.zeros_like(block) if noise is None else noise
        self.cross = cross
        self._local_with_data = block if cross is None else block + cross  # Cov(v, r)
        self._noise_with_data = self.noise if cross is None else self.noise + cross  # Cov(e, r)
        self._r = (self._local_with_data + self._noise_with_data) * panel.pairs + panel.padding
        self._r_inverse = np.zeros_like(self._r) if noise is None else _inverse(self._r) * panel.pairs
        shared = panel.shared
        if shared is None:
            return
        self._sd, self._prior_precision = shared.prior(values)
        self._weighted_loadings = _times(self._r_inverse, shared.loadings)  # R⁻¹Z: (cases, areas, slots, width)
        self._area_information = _times(shared.loadings.mT, self._weighted_loadings)  # Z_i'R_i⁻¹Z_i, for each area
        self._sd_products = self._sd[:, shared.pattern.rows] * self._sd[:, shared.pattern.columns]
        information = (shared.from_areas @ self._area_information.reshape(len(block), -1).T).T  # Z'R⁻¹Z
        precision = self._prior_precision + self._sd_products * information
        self._factors = factorise(shared.pattern, precision, shared.constraints)  # of P

    @cached_property
    def _r_log_dets(self) -> Array:
        """log |R_i|, shaped (cases, areas)."""
        return _log_det(self._r)

    @property
    def log_det(self) -> Array:
        """log |V| = log |R| + log |P| − log |Q|, shaped (cases,)."""
        of_r = self._r_log_dets.sum(axis=1)
        if self.panel.shared is None:
            return of_r
        return of_r + self._factors.log_det - self.panel.shared.prior_log_det(self._prior_precision)

    def _without_shared(self, residuals: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array | float]:
        """Return r − Z S u on the grid of areas by slots, and Z S u over the cells.

        Here u is its mean given r, P⁻¹ S Z'R⁻¹ r. With an ``rng`` it is a draw given r.
        """
        layout = self.panel.layout
        shared = self.panel.shared
        if shared is None:
            return layout.grid(residuals, 1), 0.0
        sd = self._sd[..., None]
        score = _sparse_times(shared.design.T, layout.cells(_times(self._r_inverse, layout.grid(residuals, 1))))
        effects = _sparse_times(shared.design, sd * self._factors.solve(sd * score, rng))
        return layout.grid(residuals - effects, 1), effects

    def solve(self, values: Array) -> Array:
        """Return V⁻¹ r = R⁻¹ (r − Z S û) for each column r of the ``values``."""
        remainder, _ = self._without_shared(values)
        return self.panel.layout.cells(_times(self._r_inverse, remainder))

    def effects(self, residuals: Array) -> Array:
        """Return the best linear predictor of every cell's total effect: Z S û + B R⁻¹ (r − Z S û)."""
        remainder, shared = self._without_shared(residuals)
        return shared + self.panel.layout.cells(_times(self._local_with_data, _times(self._r_inverse, remainder)))

    def gls(self, x: Array, y: Array, prior: NormalPrior | None = None) -> Gls:
        """Regress ``y``, shaped (cases or 1, cells), on ``x`` with the covariance V. A ``prior`` gives a posterior."""
        columns = side_by_side(x, y)
        return from_cross_products(columns.mT @ self.solve(columns), self.log_det, prior)

    def errors(self, columns: int, rng: np.random.Generator) -> Array:
        """Draw the noise e ~ N(0, N). It is as good as zero in the cells without data."""
        normals = rng.standard_normal((*self._r.shape[:3], columns))
        return self.panel.layout.cells(_times(_root(self.noise * self.panel.pairs), normals))

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw every cell's total effect given r: first u, and then v given the remainder w = r − Z S u.

        With the gain G = B R⁻¹, v is N(G w, B − G B). For several slots it is drawn by Matheron's rule, as
        v* + G (w − v* − e*), where v* and e* come from their priors.
        """
        layout = self.panel.layout
        remainder, shared = self._without_shared(residuals, rng)
        columns = remainder.shape[3]
        normals = rng.standard_normal((*self._r.shape[:3], columns))
        gain = _times(self._local_with_data, self._r_inverse)
        if layout.shape[1] == 1:
            variance = self.block * (1 - gain)
            if self.cross is not None:
                variance = np.maximum(variance - gain * self.cross, 0)
            return shared + layout.cells(gain * remainder + _root(variance) * normals)
        from_prior = _root(self.block) @ normals
        local = from_prior + gain @ (remainder - from_prior - layout.grid(self.errors(columns, rng), 1))
        return shared + layout.cells(local)

    @cached_property
    def _level_covariance(self) -> Array:
        """The block C_i of C for the levels that each area touches, shaped (cases, areas, width, width)."""
        assert self.panel.shared is not None
        return (self._factors.inverse() * self._sd_products)[:, self.panel.shared.pair_places]

    def _level_variances(self, loadings: Array) -> Array:
        """Return the diagonal of H_i C_i H_i' for each area's ``loadings`` H_i, shaped (cases, areas, slots)."""
        return (_times(loadings, self._level_covariance) * loadings).sum(axis=-1)

    def variances(self) -> Array:
        """Return g1, the variance of each cell's total effect given r, were the coefficients and parameters known.

        It is the diagonal of B − B R⁻¹ B + H C H', where H = Z − B R⁻¹ Z. The shape is (cases, cells).
        """
        with_data = self._local_with_data
        variances = _diagonal(self.block) - (_times(with_data, self._r_inverse) * with_data).sum(axis=-1)
        if self.panel.shared is not None:
            net_loadings = self.panel.shared.loadings - _times(with_data, self._weighted_loadings)
            variances = variances + self._level_variances(net_loadings)
        return self.panel.layout.cells(np.maximum(variances, 0))

    @cached_property
    def precision(self) -> Array:
        """The diagonal of V⁻¹ = R⁻¹ − R⁻¹Z C Z'R⁻¹, shaped (cases, cells).

        Its reciprocal is the variance of each pseudo-observation given all the others.
        """
        diagonal = _diagonal(self._r_inverse)
        if self.panel.shared is not None:
            diagonal = np.maximum(
                diagonal - self._level_variances(self._weighted_loadings), _LEAST_PRECISION_SHARE * diagonal
            )
        return self.panel.layout.cells(diagonal)

    @property
    def shrinkage(self) -> Array:
        """1 less the weight of each pseudo-observation in its own cell's predictor, shaped (cases, cells).

        It is (N + K) / Var(r_i | the others), and 1 without data. Only a K can take it outside 0 to 1.
        """
        layout = self.panel.layout
        shrinkage = layout.cells(_diagonal(self._noise_with_data)) * self.precision
        if self.cross is None:
            shrinkage = np.minimum(shrinkage, 1)
        return np.where(layout.cells(self.panel.seen[None]), shrinkage, 1)

    @property
    def precision_blocks(self) -> Array:
        """Each area's own block of V⁻¹, shaped (cases, areas, slots, slots)."""
        if self.panel.shared is None:
            return self._r_inverse
        return self._r_inverse - self._weighted_loadings @ self._level_covariance @ self._weighted_loadings.mT

    def area_log_densities(self, solved: Array) -> Array:
        """Return the log density of each area's pseudo-observations given all other areas', as (cases, areas, columns).

        ``solved`` is s = V⁻¹ r. Given the others, area i has the covariance Σ_i, the inverse of its block of V⁻¹, and
        the residual Σ_i s_i. So the quadratic form is s_i'Σ_i s_i. With J_i = Z_i'R_i⁻¹Z_i,
        Σ_i = R_i + Z_i C_i (I − J_i C_i)⁻¹ Z_i', and |Σ_i| = |R_i| / |I − J_i C_i|.
        """
        shared = self.panel.shared
        solved = self.panel.layout.grid(solved, 1)
        quadratic = (solved * _times(self._r, solved)).sum(axis=2)
        log_det = self._r_log_dets
        if shared is not None:
            width = self._area_information.shape[-1]
            deflation = np.eye(width) - _times(self._area_information, self._level_covariance)
            given_others = _times(self._level_covariance, _inverse(deflation))  # the levels' covariance without area i
            score = _times(shared.loadings.mT, solved)
            quadratic = quadratic + (score * _times(given_others, score)).sum(axis=2)
            log_det = log_det - _log_det(deflation)
        constant = np.log(2 * np.pi) * self.panel.seen.sum(axis=1)
        return -0.5 * (quadratic + (log_det + constant)[..., None])


def side_by_side(x: Array, y: Array) -> Array:
    """Return [X, y] for each row of ``y``, shaped (rows of y, cells, terms + 1)."""
    return np.concatenate([np.broadcast_to(x, (len(y), *x.shape)), y[..., None]], axis=-1)
