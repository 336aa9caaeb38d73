"""The stand-in notices what a GPU would: otherwise, the tests that use it would prove nothing."""

import numpy as np
import pytest
import torch

from tests.devices.stand_in import DEVICE, recording

OPERATIONS = {
    "product": (lambda x: (x @ x.mT).sum(0) * torch.tensor(2.0), set()),
    "in place": (lambda x: x.clone()[:1].mul_(2).squeeze_(0).t_()[1], set()),
    "factory": (lambda x: x[0] + torch.eye(40, device=x.device), set()),
    "solve_ex": (lambda x: torch.linalg.solve_ex(x, x + 1).result, set()),
    "solve": (lambda x: torch.linalg.solve(x, x + 1), {"wait"}),
    "item": (lambda x: x * x.max().item(), {"wait"}),
    "branch": (lambda x: x if (x > 0).any() else -x, {"wait"}),
    "mask": (lambda x: x[x > 0], {"wait"}),
    "small svd": (lambda x: torch.linalg.svdvals(x[:, :32, :32]), {"wait"}),
    "large svd": (lambda x: torch.linalg.svdvals(x), {"wait", "loop"}),
    "qr": (lambda x: torch.linalg.qr(x).R, {"loop"}),
    "list": (lambda x: x * x[0, 0].tolist()[0], {"download", "wait"}),
    "constant": (lambda x: x[:, 0, 0] * torch.tensor([1.0, 2, 3], device=x.device), {"upload"}),
    "host index": (lambda x: x[torch.tensor([2, 0])], {"upload"}),
}


def matrices():
    return torch.from_numpy(np.random.default_rng(0).normal(size=(3, 40, 40)))


def perform(name, inference):
    with recording() as record, torch.inference_mode(inference):
        operand = matrices().to(DEVICE)
        record.events.clear()
        result = OPERATIONS[name][0](operand)
        kinds = set().union(*(event.kinds for event in record.events))
        return result.device.type, result.cpu().numpy(), kinds


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("name", OPERATIONS)
def test_computes_real_values_and_records_the_cost(on_stand_in, name, inference):
    operation, expected_kinds = OPERATIONS[name]
    device, values, kinds = on_stand_in(perform, name, inference)
    assert (device, kinds) == (DEVICE, expected_kinds)
    np.testing.assert_allclose(values, operation(matrices()), atol=1e-10)


MISTAKES = {
    "mixed product": (lambda x: x @ matrices(), "same device"),
    "mixed sum": (lambda x: matrices() + x, "same device"),
    "mixed index": (lambda x: matrices()[x.argmax(1)[0] % 3], "same device"),
    "numpy": (lambda x: x.numpy(), "to numpy"),
    "random": (torch.rand_like, "draws on the device"),
    "eigh": (lambda x: torch.linalg.eigh(x.new_ones(40_000, 1, 1)), "cuSOLVER"),
    "median": (lambda x: x.median(1), "deterministic"),
    "memory": (lambda x: [x + step for step in range(30)], "out of memory"),
}


def attempt(name):
    with recording(capacity=1e6):
        MISTAKES[name][0](matrices().to(DEVICE))


@pytest.mark.parametrize("name", MISTAKES)
def test_refuses_what_a_gpu_would(on_stand_in, name):
    with pytest.raises((RuntimeError, TypeError), match=MISTAKES[name][1]):
        on_stand_in(attempt, name)


def peak_of_a_loop():
    with recording() as record:
        values = matrices().to(DEVICE)
        for _ in range(30):
            values = values.mT + 1
    return record.peak


def test_frees_memory_and_counts_views_once(on_stand_in):
    assert on_stand_in(peak_of_a_loop) == 2 * matrices().nbytes
