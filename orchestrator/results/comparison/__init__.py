"""Several runs side by side: their fade, resistance and spectra, and what temperature does to the fade."""
