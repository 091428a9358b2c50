"""A file as published or as saved by hand -> a table of numbers in order of time.

``source`` opens the file as cells of text, ``layout`` finds the table in them with the help of
``roles``, ``dates``, ``weeks``, ``spans`` and ``numbers`` read the cells, ``selection`` leaves one
row for each time, and ``tables`` joins those steps up for ``series``.
"""

from fracomp.data.dates import dates_from_numbers, is_date
from fracomp.data.layout import column_named
from fracomp.data.series import read_series

__all__ = ["column_named", "dates_from_numbers", "is_date", "read_series"]
