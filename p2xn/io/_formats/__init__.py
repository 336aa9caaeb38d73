"""The file formats of runs and tensors. They know nothing of folding or windows."""
