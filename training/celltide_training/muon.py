"""The optimizer of pre-training: Muon for the large matrices, and Adam for the other weights.

Muon (Jordan et al., 2024) makes each update orthogonal, so that rare inputs learn as fast as common ones. PyTorch's
own works in bfloat16, which a CPU without that instruction set emulates. Its constants are the method's usual ones.
"""

import torch
from torch import Tensor, nn

_LEAST_SIDE = 17  # of a matrix that Muon updates
_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.05
_ITERATIONS = 5
_COEFFICIENTS = (3.4445, -4.775, 2.0315)  # of the odd polynomial that draws singular values towards 1
_ADAM_SIZE = 0.2  # the usual size of Adam's update, which Muon's is scaled to


def _orthogonalised(matrix: Tensor) -> Tensor:
    """About the nearest matrix whose singular values are all 1, by a Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = _COEFFICIENTS
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix


def _is_large_matrix(weights: Tensor) -> bool:
    return weights.ndim == 2 and min(weights.shape) >= _LEAST_SIDE


class Muon:
    def __init__(self, module: nn.Module) -> None:
        self._matrices = [weights for weights in module.parameters() if _is_large_matrix(weights)]
        self._momenta = [torch.zeros_like(matrix) for matrix in self._matrices]
        others = [weights for weights in module.parameters() if not _is_large_matrix(weights)]
        self._adam = torch.optim.Adam(others, fused=True)

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Moves the weights against their gradients."""
        self._adam.param_groups[0]["lr"] = learning_rate
        self._adam.step()
        for matrix, momentum in zip(self._matrices, self._momenta, strict=True):
            assert matrix.grad is not None
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = _orthogonalised(matrix.grad.lerp(momentum, _MOMENTUM))
            matrix.mul_(1 - learning_rate * _WEIGHT_DECAY)
            matrix.sub_(direction, alpha=learning_rate * _ADAM_SIZE * max(matrix.shape) ** 0.5)
