"""PyTorch: learn to tell handwritten digits apart from a few examples of each.

A network embeds the images. For each set of examples, the layer finds the metric that best draws
each digit's examples together and the digits apart. The data are the UCI optical digits of
E. Alpaydin and C. Kaynak, as scikit-learn ships them.
"""

import cvxpy as cp
import torch
from sklearn.datasets import load_digits

from jaxsdp.torch import CvxpyLayer

SIZE, SHOTS = 6, 5
torch.manual_seed(0)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
images = torch.stack([pixels[labels == digit][:170] / 16 for digit in range(10)]).float()
training, testing = images[:, :120], images[:, 120:]

M, scatter = cp.Variable((SIZE, SIZE), PSD=True), cp.Parameter((SIZE, SIZE))
cost = cp.trace(scatter @ M) + cp.sum_squares(M)
metric = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.trace(M) == SIZE]), [scatter], [M])
embed = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.Tanh(), torch.nn.Linear(32, SIZE))
pull = torch.nn.Parameter(torch.tensor([1.0, 0.1]))  # its gradient comes through the layer alone


def episodes(images: torch.Tensor) -> tuple[torch.Tensor, float]:
    """The loss and the accuracy on 16 random sets of examples and queries."""
    picks = torch.rand(16, images.shape[1]).argsort()[:, : 2 * SHOTS]
    examples, queries = embed(images)[:, picks].transpose(0, 1).split(SHOTS, 2)
    centres = examples.mean(2)
    within = (examples - centres[:, :, None]).flatten(1, 2)
    between = centres - centres.mean(1, keepdim=True)
    (M,) = metric(pull[0] * within.mT @ within / 50 - pull[1] * between.mT @ between / 10)
    offsets = queries.flatten(1, 2)[:, None] - centres[:, :, None]
    scores = -torch.einsum("ecqi,eij,ecqj->ecq", offsets, M, offsets)
    truth = torch.arange(10).repeat_interleave(SHOTS).expand(16, -1)
    accuracy = (scores.argmax(1) == truth).float().mean().item()
    return torch.nn.functional.cross_entropy(scores, truth), accuracy


before = episodes(testing)[1]
optimiser = torch.optim.Adam([*embed.parameters(), pull], 0.02)
for _ in range(60):
    optimiser.zero_grad()
    episodes(training)[0].backward()
    optimiser.step()
after = episodes(testing)[1]
print(f"digits right: {before:.1%} before training, {after:.1%} after")
assert after > max(0.85, before + 0.2) and pull.grad.abs().min() > 0
