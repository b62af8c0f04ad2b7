"""The modules that pickles of format 1 name, under those names. See `format_1.py`."""
