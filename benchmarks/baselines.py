"""Our own plain versions of how the peers work, on the whole Hugging Face model with frozen weights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from surgery.editors.goals import Goal
from surgery.editors.settings import EditSettings
from surgery.gated import GatedSVD
from surgery.model.hooking.mlp_hooks import sphere
from surgery.model.tokens import Prompt
from surgery.scoring.metrics import kl_divergence


def blocks(plain: Any) -> torch.nn.ModuleList:
    return plain.transformer.h if plain.config.model_type == "gpt2" else plain.model.layers


def _output_layer(plain: Any, layer: int) -> torch.nn.Module:
    mlp: Any = blocks(plain)[layer].mlp
    return mlp.c_proj if plain.config.model_type == "gpt2" else mlp.down_proj


def gate_epoch(plain: Any, module: GatedSVD, prompts: Sequence[Prompt], reference: Tensor) -> None:
    """The `released` losses: five prompts a step, each through the model on its own."""
    adam, linear = torch.optim.Adam(module.parameters(), 0.05), _output_layer(plain, module.layer)
    old = module.gates.spectrum.matrix.dense()

    def loss(at: int, new: Tensor) -> Tensor:
        last, terms = prompts[at].last, []

        def gate(_: Any, inputs: tuple[Tensor], output: Tensor) -> Tensor:
            keys = inputs[0][0]
            after, before = keys @ new.T, keys @ old.T
            errors = (after - before).square().sum(1) / after.square().sum(1)
            terms.append(errors[torch.arange(len(keys)) != last].mean())
            added = after[last] - before[last] + 10 * sphere(1, keys.shape[1], None) @ new.T
            return output.index_add(1, torch.tensor([last]), added[None])

        with linear.register_forward_hook(gate):
            logits = plain(torch.tensor([prompts[at].ids]), use_cache=False).logits[:, -1]
        return 10 * kl_divergence(reference[at : at + 1], logits)[0] + 100 * terms[0]

    for batch in torch.randperm(len(prompts)).split(5):
        adam.zero_grad()
        new = module.gates.dominant().dense()
        torch.stack([loss(at, new) for at in batch.tolist()]).mean().backward()
        adam.step()


def value_search(plain: Any, goal: Goal, layer: int, settings: EditSettings) -> None:
    """One fact, its prompts in one padded batch, with all tokens and full logits at every step."""
    rows = [prompt.row() for prompt in (*goal.prompts, goal.essence)]
    ids = pad_sequence([torch.tensor(row.ids) for row in rows], batch_first=True)
    marks = torch.arange(len(rows)), torch.tensor([row.marks[0] for row in rows])
    target = torch.tensor([token for prompt in goal.prompts for token in prompt.target])
    reads = torch.tensor([(at, read) for at, row in enumerate(rows) for read in row.reads]).unbind(1)
    delta, first = torch.zeros(plain.config.hidden_size, requires_grad=True), None
    adam, linear = torch.optim.Adam([delta], 0.5), _output_layer(plain, layer)
    with linear.register_forward_hook(lambda _, __, output: output.index_put(marks, delta, accumulate=True)):
        for _ in range(settings.steps):
            adam.zero_grad()
            logits = plain(ids, use_cache=False).logits[reads]
            first = logits[-1:].detach() if first is None else first
            (cross_entropy(logits[:-1], target) + settings.kl_weight * kl_divergence(first, logits[-1:])[0]).backward()
            adam.step()
