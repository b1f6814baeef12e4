"""A fit in one netCDF file.

Every name on disk is spelled out in this package, both where it is written and where it is read. None comes from
``vars``, ``asdict`` or ``**`` on a class, so renaming a field cannot change the format.
"""
