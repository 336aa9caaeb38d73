"""The plain model, in which the PARAFAC2 constraint holds exactly. Start at `fit`."""
