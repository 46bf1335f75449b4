"""Excitation signals, spectra, circuit fits and health: arrays in, numbers out."""
