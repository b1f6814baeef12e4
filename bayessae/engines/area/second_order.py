"""The second-order MSE of the EBLUP, from dense blocks over the parts of the data that are independent.

The cells' effects have the covariance G(ψ), and the direct estimates V = G + N, with N known. G_k is the derivative of
G in the parameter ψ_k. The EBLUP leaves K = I − G V⁻¹ of the weight to the regression, and Σ = (X'V⁻¹X)⁻¹.
"""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from bayessae.effects.structures import Autoregressive, Independent
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.numerics.arrays import Array
from bayessae.numerics.sparse_cholesky import Factors

_MOST_ENTRIES = 12_000_000  # in the blocks of one matrix, which then takes 96 MB

# Finite differences. These are judgements.
_RELATIVE_STEP = 1e-3  # of the room that a parameter has
_SMALL_VARIANCE = 1e-6
_SECOND_DERIVATIVE_STEPS = 5  # A second difference needs a longer step.

_LEAST_ROOT_INFORMATION = 1e-6  # below which the data say nothing of a parameter
_RANK_TOLERANCE = 1e-10

# The places of a SAR field's parameters. Where this module applies, it is the first effect.
_SAR_VARIANCE = 0
_SAR_CORRELATION = 1


class CovarianceBlocks:
    """Lays the cells out by independent ``part``, and by ``place`` within it. A matrix is (parts, places, places).

    A part is an area, or the areas that share a level, such as a parent. A field on a map joins them all into one.
    """

    @classmethod
    def of(cls, spec: AreaSpec) -> Self | None:
        """Return None unless the errors are normal and known, each area has at most one shared level, and all fits."""
        shared = spec.panel.shared
        if not spec.observation.normal or spec.observation.parameters or spec.linking.noisy:
            return None
        if shared is not None and (shared.touched.shape[1] > 1 or (shared.design.sum(axis=1) != 1).any()):
            return None
        blocks = cls(spec)
        parts, places = blocks.shape
        return blocks if parts * places**2 <= _MOST_ENTRIES else None

    def __init__(self, spec: AreaSpec) -> None:
        layout = spec.linking.layout
        shared = spec.panel.shared
        self.spec = spec
        self.cells = spec.cells
        structures = {type(piece.shared.structure) for piece in spec.linking.pieces}
        self._on_map = bool(structures - {Independent})
        self.is_sar = Autoregressive in structures

        # Each of these is shaped (cells,).
        self._area, self._slot = np.divmod(layout.places, layout.shape[1])
        self._level = self._area if shared is None else shared.touched[self._area, 0]
        self.part = np.zeros_like(self._level) if self._on_map else self._level
        order = np.argsort(self.part, kind="stable")
        sizes = np.bincount(self.part)
        self.place = np.empty(len(order), dtype=int)
        self.place[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        self.shape = (len(sizes), int(sizes.max()))

    def grid(self, values: Array) -> Array:
        """Take values shaped (cells, ...) to (parts, places, ...). The places that are left over hold zero."""
        result = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        result[self.part, self.place] = values
        return result

    def _pairs(self, values: Array) -> tuple[Array, Array]:
        """Return the cells' values along the rows of the blocks, and along their columns."""
        grid = self.grid(values)
        return grid[:, :, None], grid[:, None, :]

    @cached_property
    def _same_area(self) -> Array:
        return np.equal(*self._pairs(self._area))

    def effects(self, values: Array) -> Array:
        """Return G at one case of the scaled parameters: the local covariance within areas, plus the shared one."""
        linking = self.spec.linking
        shared = self.spec.panel.shared
        named = self.spec.named(values[None])
        local = linking.local_covariance(named, linking.layout.slots)[0][self._pairs(self._slot)] * self._same_area
        if shared is None:
            return local
        variance = linking.shared_parameters(linking.pieces[0], named).variance.item()
        if not self._on_map:
            return local + variance
        with np.errstate(invalid="ignore"):  # A step may take the variance below zero, but its root is not needed.
            _, precision = shared.prior(named)
            factors = Factors(shared.pattern, precision, shared.constraints)
        of_levels = factors.solve(np.eye(shared.pattern.size)[None])[0]
        return local + variance * of_levels[self._pairs(self._level)]

    def inverse(self, values: Array, effects: Array) -> Array:
        """Return V⁻¹ given G, the ``effects``, with zeros where there is no direct estimate."""
        cells = self.cells
        both_sampled = np.logical_and(*self._pairs(cells.sampled))
        noise = self.spec.joint(values[None], cells.of_sampled(cells.variance)[None]).noise[0]
        row_area, _ = self._pairs(self._area)
        row_slot, column_slot = self._pairs(self._slot)
        total = effects + noise[row_area, row_slot, column_slot] * self._same_area
        return np.linalg.inv(np.where(both_sampled, total, np.eye(self.shape[1]))) * both_sampled

    def quadratic_forms(self, matrix: sparse.csr_array, blocks: Array) -> Array:
        """Return m'B m for each row m of ``matrix``, where B has these ``blocks``. A row must lie in one part."""
        row_of_entry = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        entries = len(row_of_entry)
        incidence = sparse.csr_array((np.ones(entries), (row_of_entry, np.arange(entries))))
        first, second = (incidence.T @ incidence).tocoo().coords  # every pair of entries in one row
        first_cell = matrix.indices[first]
        second_cell = matrix.indices[second]
        between = blocks[self.part[first_cell], self.place[first_cell], self.place[second_cell]]
        return np.bincount(row_of_entry[first], matrix.data[first] * matrix.data[second] * between, matrix.shape[0])


class Accuracy:
    """The MSE g1 + g2 + 2 g3 of Prasad and Rao (1990), less what the bias of ML adds to g1 (Datta and Lahiri, 2000).

    With W the ``covariance`` of ψ̂, which is the inverse information, the matrices over the cells are:

    - g1 = K G;
    - g2 = K X Σ X'K';
    - g3 = K (Σ_kl W_kl G_k V⁻¹ G_l) K';
    - the bias term K (Σ_k b_k G_k) K', where ML has the bias b = −W t / 2, with t_k = tr(Σ X'V⁻¹ G_k V⁻¹X);
    - g4 = K (Σ_kl W_kl G_kl) K' / 2, which only a SAR field subtracts (Singh, Shukla and Kundu, 2005).

    The parameters that are ``held`` count as known.
    """

    def __init__(self, parts: CovarianceBlocks, values: Array, restricted: bool, held: Array) -> None:
        self._parts = parts
        self._values = values
        g = parts.effects(values)
        v_inverse = parts.inverse(values, g)
        x = parts.grid(parts.cells.x)
        solved_x = v_inverse @ x
        derivatives = [self._derivative(k) for k in range(len(values))]
        sigma = np.linalg.inv(np.einsum("gti,gtj->ij", x, solved_x))
        self._coefficient_covariance = sigma

        # For each k: V⁻¹G_k, G_k V⁻¹X, and S_k = Σ X'V⁻¹ G_k V⁻¹X.
        solved_derivatives = [v_inverse @ derivative for derivative in derivatives]
        derivatives_x = [derivative @ solved_x for derivative in derivatives]
        s = np.array([sigma @ np.einsum("gti,gtj->ij", solved_x, product) for product in derivatives_x])

        # ML has the information tr(V⁻¹G_k V⁻¹G_l) / 2. That of REML, which a SAR field always takes, adds
        # tr(S_k S_l) / 2 − tr(Σ X'V⁻¹ G_k V⁻¹ G_l V⁻¹X).
        information = np.array([[np.vdot(a, b.mT) for b in solved_derivatives] for a in solved_derivatives]) / 2
        if restricted or parts.is_sar:
            cross = np.array([[np.vdot(a @ sigma, v_inverse @ b) for b in derivatives_x] for a in derivatives_x])
            information += np.einsum("kij,lji->kl", s, s) / 2 - cross
        self.covariance = _pseudo_inverse(information * np.outer(~held, ~held))

        k = np.eye(parts.shape[1]) - g @ v_inverse
        self._contrast = (k @ x)[parts.part, parts.place]  # K X, shaped (cells, terms)
        inside_g3 = sum(
            derivative @ np.tensordot(row, solved_derivatives, 1)
            for derivative, row in zip(derivatives, self.covariance, strict=True)
        )
        self._g1 = k @ g
        self._g3 = k @ inside_g3 @ k.mT
        self._unbiased_g1 = self._g1 + self._g3

        biases_of_g = []
        if not restricted:
            bias = self.covariance @ np.einsum("kii->k", s) / -2
            biases_of_g.append(np.tensordot(bias, derivatives, 1))
        if parts.is_sar:
            biases_of_g.append(self._weighted_second_derivatives(g) / 2)
        if biases_of_g:
            self._unbiased_g1 -= k @ sum(biases_of_g) @ k.mT

    def _step(self, k: int) -> Array:
        """Return a small step in one parameter, shaped (parameters,). A correlation's stays inside its range."""
        kind = self._parts.spec.form.parameters[k].kind
        value = self._values[k]
        room = {"variance": max(value, _SMALL_VARIANCE), "share": 1.0, "correlation": 1 - abs(value)}[kind]
        return _RELATIVE_STEP * room * np.eye(len(self._values))[k]

    def _derivative(self, k: int) -> Array:
        """Return G_k, by the five-point central difference. A variance near zero takes a longer step, forwards."""
        step = self._step(k)
        g = self._parts.effects
        values = self._values
        if self._parts.spec.form.parameters[k].kind == "variance" and values[k] < _SMALL_VARIANCE:
            long_step = (1 / _RELATIVE_STEP) * step
            return (g(values + long_step) - g(values)) / long_step[k]
        near = g(values + step) - g(values - step)
        far = g(values + 2 * step) - g(values - 2 * step)
        return (8 * near - far) / (12 * step[k])

    def _weighted_second_derivatives(self, at_estimate: Array) -> Array:
        """Return Σ_kl W_kl G_kl over a SAR field's A and ρ, given G ``at_estimate``.

        G is linear in A. So G_AA = 0 and G_Aρ = G_ρ / A. G_ρρ is a five-point central difference.
        """
        g = self._parts.effects
        values = self._values
        variance = values[_SAR_VARIANCE]
        if variance == 0:
            return np.zeros_like(at_estimate)
        step = _SECOND_DERIVATIVE_STEPS * self._step(_SAR_CORRELATION)
        near = g(values + step) + g(values - step) - 2 * at_estimate
        far = g(values + 2 * step) + g(values - 2 * step) - 2 * at_estimate
        second = (16 * near - far) / (12 * step[_SAR_CORRELATION] ** 2)
        of_correlation = self.covariance[_SAR_CORRELATION, _SAR_CORRELATION]
        between = self.covariance[_SAR_VARIANCE, _SAR_CORRELATION]
        return of_correlation * second + 2 * between * self._derivative(_SAR_CORRELATION) / variance

    def mse(self, matrix: sparse.csr_array) -> Array:
        """Return the MSE of ``matrix`` @ the scaled estimates. The part that estimates g1 may not be negative.

        Near a correlation's bound the expansion fails. So it is kept above half of g1 + g2, and below the larger of
        twice that and the variance that independent direct estimates would give.
        """
        forms = self._parts.quadratic_forms
        contrast = matrix @ self._contrast
        g2 = ((contrast @ self._coefficient_covariance) * contrast).sum(axis=1)
        second_order = np.maximum(forms(matrix, self._unbiased_g1), 0) + g2 + forms(matrix, self._g3)
        first_order = forms(matrix, self._g1) + g2
        direct = matrix.power(2) @ np.nan_to_num(self._parts.cells.variance)
        return np.clip(second_order, first_order / 2, np.maximum(2 * first_order, direct))


def _pseudo_inverse(information: Array) -> Array:
    """Invert, leaving out what the data do not determine, such as a correlation of effects that are zero.

    The matrix is first scaled to a unit diagonal, so that its rank does not depend on the parameters' scales.
    """
    root = np.sqrt(np.maximum(np.diag(information), 0))
    scale = np.where(root > _LEAST_ROOT_INFORMATION, 1 / np.maximum(root, _LEAST_ROOT_INFORMATION), 0)
    scaling = np.outer(scale, scale)
    return np.linalg.pinv(information * scaling, _RANK_TOLERANCE, hermitian=True) * scaling
