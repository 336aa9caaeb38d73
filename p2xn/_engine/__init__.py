"""From a stretch of several runs to its compounds. It knows nothing of files or regions.

The steps are `instrument` and `background`, `find`, `resolve`, `clusters` and `coupled`, `decide`
and `measure`, and `fit` puts them in order. `mixture` and `decide` also serve a window's fit.
docs/method.md gives the model. `plane`, `candidates` and `components` load without PyTorch.
"""
