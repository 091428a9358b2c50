"""Sparse matrices, which act along the first axis of an array."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fracomp.autodiff.recording import copy
from fracomp.expressions.machine import scaled
from fracomp.support.arrays import Array
from fracomp.support.calls import Call
from fracomp.support.jit import called_by_address

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_KEEP = np.empty(0)
"""The offset that leaves a product's ``out`` as it is."""


class SparseMap(NamedTuple):
    """A matrix as a list of its entries. Those in the same place add up."""

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, rows: Array, columns: Array, entries: Array | float, shape: tuple[int, int]
    ) -> "SparseMap":
        """The matrix with these entries. The three arrays are broadcast together."""
        common = np.broadcast(rows, columns, entries).shape
        places, values = np.empty((2, *common), np.int64), np.empty(common)
        places[0], places[1], values[...] = rows, columns, entries
        return cls(places[0].ravel(), places[1].ravel(), values.ravel(), shape)

    @classmethod
    def by_row(cls, columns: Array, entries: Array | float, width: int) -> "SparseMap":
        """The matrix with ``entries`` in the ``columns`` that are listed for each row."""
        return cls.of(np.arange(len(columns))[:, None], columns, entries, (len(columns), width))

    @classmethod
    def diagonal(cls, entries: Array) -> "SparseMap":
        """It shares the array of ``entries``, and so follows a change of them."""
        places = np.arange(entries.size)
        return cls(places, places, entries.reshape(-1), (entries.size, entries.size))

    @property
    def transposed(self) -> "SparseMap":
        return SparseMap(self.columns, self.rows, self.entries, self.shape[::-1])

    def after(self, first: "SparseMap") -> "SparseMap":
        """The one matrix that does ``first``, and then this."""
        product = (self._compressed() @ first._compressed()).tocoo()
        rows, columns = product.row.astype(np.int64), product.col.astype(np.int64)
        return SparseMap(rows, columns, product.data, product.shape)

    def _compressed(self) -> "csr_array":
        from scipy.sparse import csr_array

        return csr_array((self.entries, (self.rows, self.columns)), self.shape)

    def adding(self, given: Array, out: Array, offset: Array = _KEEP) -> Call:
        """Return the step that adds this matrix times ``given`` to ``out``, entry by entry.

        Each array is read as so many rows as the matrix needs, with any number of lanes.
        An ``offset``, of one number or of one for each entry, first takes the place of ``out``.
        """
        lanes = given.size // max(self.shape[1], 1)
        given, out = (
            given.reshape(self.shape[1], lanes),
            out.reshape(self.shape[0], -1 if out.size else 0),
        )
        return Call(
            _add_product, _Product(self.rows, self.columns, self.entries, given, out, offset)
        )


class _Product(NamedTuple):
    rows: Array
    columns: Array
    entries: Array
    given: Array
    out: Array
    offset: Array


@called_by_address
def _add_product(product: _Product) -> int:
    rows, columns, entries = product.rows, product.columns, product.entries
    given, out = product.given, product.out
    if product.offset.size:
        copy(product.offset, out.flat, out.size)
    if out.shape[1] == 1:  # Setting up a loop over the lanes would take longer than one lane.
        for index in range(entries.size):
            out[rows[index], 0] += scaled(entries[index], given[columns[index], 0])
    else:
        for index in range(entries.size):
            row, column, entry = rows[index], columns[index], entries[index]
            for lane in range(out.shape[1]):
                out[row, lane] += scaled(entry, given[column, lane])
    return 0


def consecutive(first: Array, counts: Array) -> Array:
    """For each of ``first``, so many whole numbers from it on, end to end."""
    return np.arange(counts.sum()) + np.repeat(first + counts - counts.cumsum(), counts)
