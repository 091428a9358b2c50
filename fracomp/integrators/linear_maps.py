"""Linear maps along the first axis of an array, each with its transpose."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.jit import compiled_in_place

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class LinearMap(Protocol):
    def forward(self, given: Array) -> Array: ...
    def transposed(self, weights: Array) -> Array: ...


class SparseMap(NamedTuple):
    """A matrix as a list of its entries. Those in the same place add up."""

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int]

    @classmethod
    def by_row(cls, columns: Array, entries: Array | float, width: int) -> "SparseMap":
        """The matrix with ``entries`` in the ``columns`` that are listed for each row."""
        count, each = columns.shape
        listed = np.broadcast_to(entries, columns.shape).astype(float).ravel()
        return cls(np.arange(count).repeat(each), columns.flatten(), listed, (count, width))

    @classmethod
    def diagonal(cls, entries: Array) -> "SparseMap":
        return cls.by_row(np.arange(entries.size)[:, None], entries[:, None], entries.size)

    def after(self, first: "SparseMap") -> "SparseMap":
        """The one matrix that does ``first``, and then this."""
        product = (self._compressed() @ first._compressed()).tocoo()
        rows, columns = product.row.astype(np.int64), product.col.astype(np.int64)
        return SparseMap(rows, columns, product.data, product.shape)

    def _compressed(self) -> "csr_array":
        from scipy.sparse import csr_array

        return csr_array((self.entries, (self.rows, self.columns)), self.shape)

    def forward(self, given: Array) -> Array:
        return _product(self.rows, self.columns, self.entries, given, self.shape[0])

    def transposed(self, weights: Array) -> Array:
        return _product(self.columns, self.rows, self.entries, weights, self.shape[1])


class RunningSum:
    def forward(self, given: Array) -> Array:
        return given.cumsum(axis=0)

    def transposed(self, weights: Array) -> Array:
        return weights[::-1].cumsum(axis=0)[::-1]


def _product(rows: Array, columns: Array, entries: Array, given: Array, height: int) -> Array:
    flat = np.ascontiguousarray(given).reshape(len(given), -1)
    found = np.zeros((height, flat.shape[1]))
    _add_product(rows, columns, entries, flat, found)
    return found.reshape(height, *given.shape[1:])


@compiled_in_place
def _add_product(rows: Array, columns: Array, entries: Array, given: Array, out: Array) -> None:
    for index in range(entries.size):
        for lane in range(out.shape[1]):
            out[rows[index], lane] += entries[index] * given[columns[index], lane]


def consecutive(first: Array, counts: Array) -> Array:
    """For each of ``first``, so many whole numbers from it on, end to end."""
    return np.arange(counts.sum()) + np.repeat(first + counts - counts.cumsum(), counts)
