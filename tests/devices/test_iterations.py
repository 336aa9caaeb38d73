"""An iteration only queues a fixed list of batched operations, so a GPU is never left waiting."""

from functools import cache

import pytest

from p2xn.simulate import region
from tests.devices import probes

SHAPE = (32, 40, 12, 3)
# The μ stop growing after the first iteration, so the second and the third are alike.
SHORT = {"n_init": 2, "n_iter_growth": 1, "n_iter_init": 3, "n_iter_max": 3, "tol": 0}
CASES = {
    "default": {},
    "published": {"method": "published", "compression": False, "unimodal_modes": [0]},
}
FORMS = [(case, has_triton) for case in CASES for has_triton in (True, False)]


@cache
def iterations(case, has_triton, shape=SHAPE, seed=0, rank=2):
    """All but the first, in which the kernels check themselves."""
    tensor = region(shape, rank, random_state=seed).tensor
    return probes.iterations(tensor, rank, has_triton, **(SHORT | CASES[case]))["solver"][1:]


def signature(events):
    return [(event.name, event.shapes) for event in events]


@pytest.mark.parametrize(("case", "has_triton"), FORMS)
def test_no_iteration_waits_transfers_or_loops_over_slabs(on_stand_in, case, has_triton):
    steps = on_stand_in(iterations, case, has_triton)
    assert steps
    offences = {(each.name, each.line, each.kinds) for step in steps for each in step if each.kinds}
    assert not offences


@pytest.mark.parametrize(("case", "has_triton"), FORMS)
def test_shapes_are_fixed_whatever_the_values(on_stand_in, case, has_triton):
    *_, before, last = on_stand_in(iterations, case, has_triton)
    assert signature(before) == signature(last)
    assert signature(on_stand_in(iterations, case, has_triton, seed=1)[-1]) == signature(last)


@pytest.mark.parametrize(("case", "has_triton"), FORMS)
def test_launches_do_not_grow_with_the_slabs(on_stand_in, case, has_triton):
    few, many = (
        sum(event.n_bytes > 0 for event in on_stand_in(iterations, case, has_triton, shape)[-1])
        for shape in (SHAPE, (32, 40, 24, 15))
    )
    assert 0 < many <= few


@pytest.mark.parametrize("rank", [3, 10])
def test_an_iteration_is_at_most_200_launches_at_any_rank(on_stand_in, rank):
    steps = on_stand_in(iterations, "default", True, (60, 80, 16, 4), rank=rank)
    assert any(rank in shape for event in steps[0] for shape in event.shapes[:1])
    assert {"nnls", "pulled_nnls", "inverse_sqrt"} <= {event.name for event in steps[0]}
    assert sum(event.n_bytes > 0 for event in steps[0]) <= 200


def test_the_host_looks_only_every_few_iterations(on_stand_in):
    tensor = region((32, 40, 3), 2).tensor
    options = {"method": "published", "nn_modes": None, "n_init": 1, "n_iter_init": 5, "tol": 0}
    short, long = (
        on_stand_in(probes.fit, tensor, 2, n_iter_max=n_iter, **options) for n_iter in (5, 25)
    )
    assert long[0].diagnostics.n_iter - short[0].diagnostics.n_iter == 20
    assert len(long[1].of_kind("wait")) - len(short[1].of_kind("wait")) <= 20 / 4


def test_a_large_batch_stays_within_cusolvers_limits(on_stand_in):
    tensor = region((200, 6, 2, 170), 2, widths=[12, 1], dtype="float32").tensor  # 34,000 slabs
    options = {"method": "published", "n_init": 1, "n_iter_init": 1, "n_iter_max": 1}
    _, record = on_stand_in(probes.fit, tensor, 2, **options)
    assert any(34_000 in shape for event in record.events for shape in event.shapes)
    assert not record.of_kind("loop")
