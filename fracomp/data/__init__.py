"""From a file, as it was published or saved by hand, to a table of numbers in order of time.

``source`` opens the file as cells of text, and ``layout`` finds the table in them. ``dates``,
``weeks``, ``spans`` and ``numbers`` read the cells. ``order`` checks the order of the rows, and
``selection`` leaves one for each time. ``tables`` joins those steps up for ``series``.
"""

from fracomp.data.series import read_series

__all__ = ["read_series"]
