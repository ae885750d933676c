"""Import paths of earlier releases. The code is in `tables/` and `deconvolution.py`."""
