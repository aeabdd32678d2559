"""Gates fitted to the local problem, with no pass through the model."""

import torch
from torch import Tensor

from surgery.base.errors import SurgeryError
from surgery.base.progress import track
from surgery.gated import GatedSVD
from surgery.model.products import product
from surgery.reversal.local_problem import LocalProblem

_LOGIT_LIMIT = 5.0  # a gate that runs further into the sigmoid's flat ends does not come back


class LocalFit:
    """The squared distance from the problem's solution in its metric A. Fresh gates score 1.

    With L = ŨΣ and B = (W_dom + solution)·A, it is tr(LᵀL·ṼᵀAṼ) − 2·tr(LᵀBṼ) plus a constant.
    """

    def __init__(self, module: GatedSVD, problem: LocalProblem) -> None:
        self.module, self.system = module, problem.metric
        before = module.gates.spectrum.matrix
        solution = problem.solution
        # B is of low rank, and is kept as its two factors.
        self.pull_left = torch.cat([before.left, solution.left], 1)
        self.pull_right = product(torch.cat([before.right, solution.right], 1).T.contiguous(), self.system)
        step = self.pull_right[before.right.shape[1] :] @ solution.right
        self.scale = float((solution.left @ step * solution.left).sum()) + 1e-30
        self.start = self._gradients(before.left, before.right)[0]

    @torch.no_grad()
    def _gradients(self, left: Tensor, right: Tensor) -> tuple[float, Tensor, Tensor]:
        # By hand, because autograd would repeat the one large product.
        across, rank = right.T.contiguous(), right.shape[1]
        weighed = torch.cat([product(across, self.system), self.pull_right])
        inner = product(across, weighed)
        made, pulled = left @ inner[:, :rank].T, self.pull_left @ inner[:, rank:].T
        value = float((left * (made - 2 * pulled)).sum(0).cpu().double().sum())
        mixing = left.T @ torch.cat([left, -self.pull_left], 1)
        return value, 2 * (made - pulled), 2 * product(mixing, weighed.T).T

    @torch.enable_grad()
    def backward(self, weight: float = 1.0) -> float:
        """Add the objective's gradient to the gates', and return the objective."""
        now = self.module.gates.dominant()
        value, left, right = self._gradients(now.left, now.right)
        (((now.left * left).sum() + (now.right * right).sum()) * (weight / self.scale)).backward()
        return 1 + (value - self.start) / self.scale

    def run(self, steps: int, lr: float, progress: bool) -> list[float]:
        logits = list(self.module.parameters())
        adam, losses = torch.optim.Adam(logits, betas=(0.8, 0.8), eps=1e-14), []
        for step in track(range(steps), f"fitting layer {self.module.layer}", progress):
            adam.param_groups[0]["lr"] = lr * min(1, 4 * (1 - step / steps))
            adam.zero_grad()
            losses.append(self.backward())
            adam.step()
            for part in logits:
                part.detach().clamp_(-_LOGIT_LIMIT, _LOGIT_LIMIT)
        if not all(part.isfinite().all() for part in logits):
            raise SurgeryError(f"The local fit of layer {self.module.layer} is not finite (NaN). Lower fit_lr.")
        return losses
