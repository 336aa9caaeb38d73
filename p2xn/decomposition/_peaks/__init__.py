"""Peak shapes, the number of compounds, their spectra and their areas. It knows no caller."""
