"""Real data: the data sets, users' tables and deconvolution."""
