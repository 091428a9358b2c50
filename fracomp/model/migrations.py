"""What the pickles of earlier versions need in order to open.

A pickled model names ``fracomp.model.model.assemble`` before anything else, so this module has been
imported by the time an old name is looked up.

The core imports no plugin, so a bundled kernel that gains a field gives it a default in its own
``__setstate__``, as ``Empirical`` does.
"""

from fracomp.declaration import schema

# Version 0.1 had one operator, and named the ad hoc form after it.
vars(schema)["Caputo"] = schema.AdHoc
