"""Products over a sparse pattern. They sum in a fixed order on every device."""

import warnings
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from p2xn.kernels._dispatch import Kernel, Launch
from p2xn.kernels._threads import for_rows


class Links(NamedTuple):
    """A sparse pattern, row by row: link k of row i leads to `columns[starts[i] + k]`."""

    starts: Tensor  # (rows + 1,)
    columns: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, n_rows: int) -> Self:
        """From links that are sorted by row. The `columns` say which integers to use."""
        every = torch.arange(n_rows + 1, dtype=rows.dtype, device=rows.device)
        return cls(torch.searchsorted(rows, every).to(columns.dtype), columns)

    def sums(self, weights: Tensor | None, table: Tensor) -> Tensor:
        """For each row, Σ weight · table[column]."""
        with for_rows(self.columns.numel() * table.shape[1]):
            return embedding_bag(
                self.columns, table, self.starts[:-1], mode="sum", per_sample_weights=weights
            )

    def totals(self, table: Tensor) -> Tensor:
        """For each row, Σ table[column]."""
        rows = table.view(len(table), table.shape[1:].numel())
        return self.sums(None, rows).view(-1, *table.shape[1:])

    def dots(self, by_row: Tensor, table: Tensor) -> Tensor:
        """For each link, by_row[row] · table[column]."""
        return _DOTS(table, by_row, self)

    def matrix(self, values: Tensor, n_columns: int) -> Tensor:
        """The sparse matrix that has these values at the links."""
        shape = len(self.starts) - 1, n_columns
        # Left out, the device is the values' own, unless the caller has set a default.
        device = None if torch.get_default_device().type == "cpu" else values.device
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse", UserWarning)
            return torch.sparse_csr_tensor(
                *self, values, shape, device=device, check_invariants=False
            )


def _dots(table: Tensor, by_row: Tensor, links: Links) -> Tensor:
    pattern = links.matrix(table.new_zeros(len(links.columns)), len(table))
    return torch.sparse.sampled_addmm(pattern, by_row, table.T, beta=0).values()


def _fused_dots(launch: Launch, table: Tensor, by_row: Tensor, links: Links) -> Tensor:
    dots = table.new_empty(len(links.columns))
    given = (each.contiguous() for each in (*links, by_row, table))
    launch(len(by_row), len(dots) * table.shape[1], *given, dots)
    return dots


_DOTS = Kernel("link_dots", _dots, _fused_dots)
