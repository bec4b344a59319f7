"""The spectral estimator: fits a list of terms to cross-spectra."""
