"""The paper's linear operator A = Y U†, kept as its singular vectors."""

import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import odl

from odl_ddirli.core.aliases import Space, StackLike
from odl_ddirli.core.checks import non_negative, whole_number
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import BatchOperator
from odl_ddirli.core.running.progress import showing, stage
from odl_ddirli.core.stack import Stack, training_pairs
from odl_ddirli.learning.covariance import Covariance, sample_size, shrunk_covariance
from odl_ddirli.learning.svd import row_space, thin_svd
from odl_ddirli.learning.waiting import interruptibly

MAX_DENSE_BYTES = 2**29


class TrainingImages(NamedTuple):
    """What A = Y U† forgets of its images: where in their span they lie.

    ``coordinates`` has a row for each image, in the basis of the right singular
    vectors. It has none if it would be larger than the operator itself.
    """

    covariance: Covariance
    coordinates: np.ndarray


class LearnedOperator(odl.MatrixOperator, BatchOperator):
    """A matrix operator that stores factors, made by `learn_operator`.

    It maps ``domain`` to ``range`` whatever their shapes, and its adjoint is the
    true one for their weights.

    Attributes
    ----------
    singular_values : ndarray
        In descending order. On a complex space each appears twice.
    left_vectors, right_vectors : ndarray
        The singular vectors as flat real rows, orthonormal in ``range`` and
        ``domain``. Complex entries are (real, imaginary) pairs.
    training : object or None
        The mean and the covariance of the training images, for `ddirli`. It is None
        for an operator from a file of format version 1 or 2. Its form is private.
    """

    def __init__(
        self,
        left_vectors: np.ndarray,
        singular_values: np.ndarray,
        right_vectors: np.ndarray,
        domain: Space,
        range: Space,
        training: TrainingImages | None = None,
    ) -> None:
        # The base constructor insists on a dense matrix along one axis. A stand-in
        # gives it its attributes, and then the true spaces are set.
        self._is_stand_in = True
        odl.MatrixOperator.__init__(self, np.zeros((1, 1)))
        odl.Operator.__init__(self, domain, range, linear=True)
        self._is_stand_in = False
        self._source, self._target = Layout(domain), Layout(range)
        self.left_vectors = np.ascontiguousarray(left_vectors, self._target.dtype)
        self.singular_values = np.asarray(singular_values, float)
        self.right_vectors = np.ascontiguousarray(right_vectors, self._source.dtype)
        self.training = training
        self._weights = self._source.diagonal_weights("domain")
        self._adjoint: LearnedOperator | None = None
        # The way back is weak, or only the garbage collector could free the factors.
        self._adjoint_of: weakref.ref[LearnedOperator] | None = None

    @property
    def rank(self) -> int:
        """The number of independent directions that were learned."""
        is_complex = self._source.is_complex and self._target.is_complex
        return len(self.singular_values) // (1 + is_complex)

    def norm(self, estimate: bool = False, **kwargs: Any) -> float:
        """Return the exact operator norm."""
        return float(self.singular_values.max(initial=0))

    def apply_rows(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Apply the operator to flat real rows, one per sample."""
        right, left = self.right_vectors, self.left_vectors
        weighted = np.multiply(rows, self._weights, dtype=right.dtype)
        coefficients = (weighted @ right.T) * self.singular_values
        np.matmul(coefficients.astype(left.dtype), left, out=out)

    def _call(self, x: Any) -> Any:
        row, out = self._source.zeros(), self._target.zeros()
        self._source.read(x, row[0])
        self.apply_rows(row, out)
        return self._target.element(out[0])

    @property
    def adjoint(self) -> "LearnedOperator":
        """The adjoint for the inner products of ``domain`` and ``range``."""
        if self._adjoint_of and (origin := self._adjoint_of()) is not None:
            return origin
        if self._adjoint is None:
            self._adjoint = LearnedOperator(
                self.right_vectors,
                self.singular_values,
                self.left_vectors,
                self.range,
                self.domain,
            )
            self._adjoint._adjoint_of = weakref.ref(self)
        return self._adjoint

    @property
    def inverse(self) -> Any:
        """Not available: an operator of low rank has no inverse."""
        raise odl.OpNotImplementedError(f"{self!r} is not meant to be inverted")

    @property
    def matrix(self) -> np.ndarray:
        """The dense matrix on entries in C order, built on demand up to 512 MiB."""
        return np.zeros((1, 1)) if self._is_stand_in else self.to_dense()

    def to_dense(self, max_bytes: float = MAX_DENSE_BYTES) -> np.ndarray:
        """Build the dense matrix, unless it takes more than ``max_bytes``."""
        source, target = self._source, self._target
        if source.is_complex and not target.is_complex:
            raise TypeError(
                "a map from a complex to a real space is not a matrix; use its factors"
            )
        columns = slice(None, None, source.reals_per_entry)
        needed = target.size * target.dtype.itemsize * source.size / columns.step
        if needed > max_bytes:
            raise ValueError(
                f"the dense matrix would take {needed / 2**20:,.0f} MiB, over the "
                f"limit of {max_bytes / 2**20:,.0f} MiB; apply the operator itself, "
                "or call to_dense(max_bytes=...) with a higher limit"
            )
        scaled = (self.right_vectors * self._weights)[:, columns].T
        scaled = (scaled * self.singular_values).astype(target.dtype)
        return (scaled @ self.left_vectors).view(target.entry_dtype).T

    def __reduce__(self) -> tuple[Any, ...]:
        factors = self.left_vectors, self.singular_values, self.right_vectors
        return type(self), (*factors, self.domain, self.range, self.training)

    def __repr__(self) -> str:
        return (
            f"<LearnedOperator of rank {self.rank}: {self.domain!r} -> {self.range!r}>"
        )


def learn_operator(
    inputs: StackLike,
    outputs: StackLike,
    *,
    domain: Space,
    range: Space,
    rank: int | None = None,
    ridge: float = 0.0,
    cutoff: float | None = None,
    progress: bool | None = None,
) -> LearnedOperator:
    """Learn the linear operator that best maps ``inputs`` to ``outputs``.

    Parameters
    ----------
    inputs, outputs : array or list of elements
        The training pairs, with the samples on the first axis. Memory maps and
        HDF5, Zarr and Dask arrays are read in chunks.
    domain, range : ODL space
        Those of the operator that is to be solved.
    rank : int, optional
        Keep at most this many principal directions of the inputs.
    ridge : float
        Tikhonov weight, relative to the inputs' largest squared singular value. For
        noisy outputs, try the square of their relative noise.
    cutoff : float, optional
        Drop singular values of the inputs below this fraction of the largest. The
        default is ``eps · max(100, √max(N, n))`` for n inputs of N entries, with
        the eps of single precision if the spaces or the data have no more.
    progress : bool, optional
        Whether to show a bar. By default a long call does, on a terminal.

    Returns
    -------
    LearnedOperator
        An ``odl.MatrixOperator`` that takes ``rank · (M + N)`` numbers of memory,
        and up to ``260 N`` more for the covariance.

    Notes
    -----
    With the pairs as the columns of U and Y, this is ``A = Y U†``. The
    pseudo-inverse is taken in the inner product of ``domain``, so for exact pairs
    of a linear F, A is F times the orthogonal projection onto the inputs' span.

    The operator also keeps the mean and the covariance of the inputs, which `ddirli`
    needs for a new object. Of a large set, 10,000 images or 32 million pixels are
    used for that.

    Examples
    --------
    >>> import numpy as np, odl, odl_ddirli as dd
    >>> space, inputs = odl.rn(3), np.eye(2, 3)
    >>> learned = dd.learn_operator(inputs, 2 * inputs, domain=space, range=space)
    >>> learned.rank, learned([1, 2, 3]).asarray().round(6).tolist()
    (2, [2.0, 4.0, 0.0])
    """
    images, data = training_pairs(inputs, outputs, domain, range)
    ridge = non_negative(ridge, "ridge")
    if cutoff is None:
        cutoff = _default_cutoff(images, data)
    elif non_negative(cutoff, "cutoff") >= 1:
        raise ValueError(f"`cutoff` is a fraction and must be below 1, got {cutoff}")
    is_complex = images.layout.is_complex and data.layout.is_complex
    if rank is not None:
        rank = whole_number(rank, "rank", 1) * (1 + is_complex)
    domain_scale = np.sqrt(images.layout.diagonal_weights("domain"))
    range_scale = np.sqrt(data.layout.diagonal_weights("range"))

    def real_rows(chunk: np.ndarray, scale: np.ndarray) -> np.ndarray:
        chunk *= scale
        if not is_complex:
            return chunk
        # A real-linear map is complex-linear if it also maps i·u to i·y.
        return np.concatenate([chunk, (1j * chunk.view(complex)).view(float)])

    def input_rows() -> Iterator[np.ndarray]:
        for chunk in images.chunks():
            yield real_rows(chunk, domain_scale)
            advance(len(chunk))

    with showing(progress):
        with stage("Finding the inputs' span", len(images), "pair") as advance:
            values, basis = row_space(input_rows(), rank)
        kept = int(np.count_nonzero(values[:rank] > cutoff * values[0]))
        kept -= kept % (1 + is_complex)
        if kept == 0:
            raise ValueError("`inputs` are all blank; give at least one that is not")
        values, basis = values[:kept], basis[:kept]

        # Regress on whitened coordinates. Their Gram matrix is near the identity, so
        # these normal equations do not square the condition number.
        gram, moments = np.zeros((kept, kept)), np.zeros((kept, data.layout.size))
        length = min(images.chunk_length, data.chunk_length)
        places = []
        keeps_places = len(images) <= images.layout.size + data.layout.size
        with stage("Fitting the outputs", len(images), "pair") as advance:
            for u, y in zip(images.chunks(length), data.chunks(length), strict=True):
                whitened = real_rows(u, domain_scale) @ basis.T / values
                if keeps_places:
                    places.append(whitened[: len(u)] * values)
                gram += whitened.T @ whitened
                moments += whitened.T @ real_rows(y, range_scale)
                advance(len(u))
        gram[np.diag_indices(kept)] += ridge * (values[0] / values) ** 2

        def factors() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            responses = np.linalg.solve(gram, moments)
            responses /= values[:, None]
            return thin_svd(responses)

        rotation, singular_values, left = interruptibly(
            "Factoring the operator", factors
        )
        left /= range_scale
        right = rotation.T @ basis / domain_scale
        coordinates = np.concatenate([np.empty((0, kept)), *places]) @ rotation
        training = TrainingImages(
            _covariance_of(images), coordinates.astype(images.layout.dtype)
        )
    return LearnedOperator(left, singular_values, right, domain, range, training)


def _covariance_of(images: Stack) -> Covariance:
    count = sample_size(len(images), images.layout.size)
    with stage("Reading the inputs' spread", len(images), "pair") as advance:
        rows = images.sample(count, np.random.default_rng(0), advance)
    return interruptibly(
        "Learning the covariance", lambda: shrunk_covariance(rows, images.layout.grids)
    )


def _default_cutoff(images: Stack, data: Stack) -> float:
    def is_single(stack: Stack) -> bool:
        # Double-precision arrays often hold values that were computed in single.
        sample = stack.read(0, min(stack.chunk_length, 32), dtype=float)
        with np.errstate(over="ignore"):
            fits = np.array_equal(sample, sample.astype(np.float32))
        return stack.layout.dtype.itemsize < 8 or fits

    eps = np.finfo(np.float32 if is_single(images) or is_single(data) else float).eps
    return float(eps) * max(100, math.sqrt(max(images.layout.size, len(images))))
