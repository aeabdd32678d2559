"""Causal tracing and the logit lens, on TransformerLens's hooks and activation cache."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor
from transformer_lens.patching import layer_pos_patch_setter

from analysis.plots import COLOURS, Result, axes, heatmap, label_rows, legend, whole_numbers
from surgery import Fact
from surgery.base import check_choice, check_number
from surgery.model import Adapter, Model, evaluating, final_logits, standard_torch

_SITES = {"mlp": "hook_mlp_out", "attention": "hook_attn_out", "residual": "hook_resid_post"}


def _cached(model: Model, ids: Tensor, names: list[str]) -> tuple[Tensor, Any]:
    with evaluating(model):
        return model.run_with_cache(ids, attention_mask=torch.ones_like(ids), names_filter=names)


def _up_to_answer(adapter: Adapter, fact: Fact) -> Fact:
    """With the separator as the prompt's end, so that the next token is the answer's. A space stays with the answer."""
    if adapter.chat or not fact.separator:
        return fact
    own = fact.separator if "\n" in fact.separator else fact.separator.rstrip()
    return replace(fact, prompt=fact.prompt + own, separator=fact.separator[len(own) :])


def _first_token(adapter: Adapter, fact: Fact, answer: str) -> int:
    return adapter.encoder.prompt(fact.prompt, fact.subject, answer, between=fact.separator).target[0]


@dataclass(frozen=True, repr=False)
class Trace(Result):
    """The probability of `answer` with one place restored, between `corrupted` (none restored) and `clean`."""

    answer: str
    clean: float
    corrupted: float

    def plot(self, ax: Axes | None = None) -> Axes:
        grid = self.table.pivot(index="position", columns="layer", values="probability")
        ax = heatmap(axes(ax, "Causal trace", "restored layer", "token"), grid, "probability of the answer")
        ticks = range(0, grid.shape[1], max(1, grid.shape[1] // 6))
        ax.set_xticks(ticks, [str(grid.columns[at]) for at in ticks])
        tokens = self.table.drop_duplicates("position")
        label_rows(ax, [row.token + "*" * row.subject for row in tokens.itertuples()])
        ax.set_ylabel("token (* subject)")
        return ax


@standard_torch()
@torch.no_grad()
def causal_trace(
    model: Model,
    fact: Fact,
    answer: str | None = None,
    *,
    site: str = "mlp",
    layers: Iterable[int] | None = None,
    noise: float = 3.0,
    samples: int = 3,
    seed: int = 0,
) -> Trace:
    """Add noise to the subject's embeddings, and restore one layer's clean output at one token.

    Args:
        model: A HookedTransformer or a TransformerBridge.
        fact: Whose main prompt is traced.
        answer: By default the model's own next token.
        site: What is restored: `"mlp"`, `"attention"` or `"residual"`.
        layers: By default all.
        noise: In standard deviations of the embeddings.
        samples: Draws of the noise.
        seed: For the noise.

    Returns:
        The answer's probability for each layer and token.

    Raises:
        SurgeryError: For a bad argument.
    """
    check_choice("site", site, _SITES)
    check_number("noise", noise, above=True)
    check_number("samples", samples, 1, whole=True)
    adapter = Adapter(model)
    fact = _up_to_answer(adapter, fact)
    chosen = adapter.layers(range(adapter.n_layers) if layers is None else layers)
    prompt, start = adapter.encoder.prompt(fact.prompt, fact.subject), "blocks.0.hook_resid_pre"
    ids = torch.tensor([prompt.ids], device=adapter.weight(0).device)
    names = {layer: f"blocks.{layer}.{_SITES[site]}" for layer in chosen}
    logits, cache = _cached(model, ids, [start, *names.values()])
    token = int(logits[0, -1].argmax()) if answer is None else _first_token(adapter, fact, answer)
    # Tokens before the subject cannot feel the noise, so restoring them changes nothing.
    felt = range(prompt.subject[0], len(prompt.ids))
    pushes = torch.zeros(samples, *cache[start].shape[1:])
    shape = (samples, len(prompt.subject), adapter.d_model)
    pushes[:, list(prompt.subject)] = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    pushes *= noise * float(cache[start].float().std())

    def probabilities(layer: int | None) -> list[float]:
        places = len(felt) if layer is not None else 1

        def restore(output: Tensor, hook: Any) -> Tensor:
            parts = zip(felt, output.split(samples), strict=True)
            return torch.cat(
                [layer_pos_patch_setter(part.clone(), (layer, at), cache[names[layer or 0]]) for at, part in parts]
            )

        hooks: list[Any] = [(start, lambda resid, hook: resid + pushes.repeat(places, 1, 1).to(resid))]
        batch = ids.expand(places * samples, -1)
        with evaluating(model), model.hooks(fwd_hooks=hooks if layer is None else [*hooks, (names[layer], restore)]):
            last = model(batch, attention_mask=torch.ones_like(batch))[:, -1]
        return last.float().softmax(-1)[:, token].reshape(places, samples).mean(1).tolist()

    (corrupted,) = probabilities(None)
    rows = [
        {
            "layer": layer,
            "position": at,
            "token": adapter.encoder.decode([prompt.ids[at]]),
            "subject": at in prompt.subject,
            "probability": value,
        }
        for layer in chosen
        for at, value in enumerate([corrupted] * felt[0] + probabilities(layer))
    ]
    clean = float(logits[0, -1].float().softmax(-1)[token])
    return Trace(pd.DataFrame(rows), adapter.encoder.decode([token]), clean, corrupted)


@dataclass(frozen=True, repr=False)
class Lens(Result):
    """For each state, layer and answer: its first token's probability, and the layer's likeliest token."""

    def plot(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "Logit lens at the last token", "layer", "probability")
        answers = list(self.table["answer"].unique())
        for (state, answer), part in self.table.groupby(["state", "answer"], sort=False):
            at, label = answers.index(answer), f"{answer.strip()!r}, {state}"
            look: Any = {"color": COLOURS[at % len(COLOURS)], "marker": "os^D"[at % 4], "markersize": 3}
            ax.plot(part["layer"], part["probability"], "--" if state == "before" else "-", label=label, **look)
        ax.set_yscale("log")
        whole_numbers(ax.xaxis)
        return legend(ax)


@standard_torch()
@torch.no_grad()
def logit_lens(model: Model, fact: Fact, change: Any = None, answers: Iterable[str] | None = None) -> Lens:
    """Read each layer's residual stream as logits.

    Args:
        model: A HookedTransformer or a TransformerBridge.
        fact: Whose main prompt is read.
        change: A result or a patch, to read before and after.
        answers: By default what the model says in each state.

    Returns:
        Each answer's probability by state and layer.

    Raises:
        SurgeryError: If the patch does not fit the model.
    """
    adapter, patch = Adapter(model), getattr(change, "patch", change)
    fact = _up_to_answer(adapter, fact)
    ids = torch.tensor([adapter.encoder.text(fact.prompt)], device=adapter.weight(0).device)
    names, seen = [f"blocks.{layer}.hook_resid_post" for layer in range(adapter.n_layers)], {}
    for state in ("before", "after") if patch else ("now",):
        with patch.applied(model) if state == "after" else nullcontext():
            cache = _cached(model, ids, names)[1]
        seen[state] = final_logits(model, torch.stack([cache[name][0, -1].to(ids.device) for name in names])).softmax(
            -1
        )
    given = [_first_token(adapter, fact, answer) for answer in answers or ()]
    tokens, decode = dict.fromkeys(given or [int(part[-1].argmax()) for part in seen.values()]), adapter.encoder.decode
    rows = [
        {
            "state": state,
            "layer": layer,
            "answer": decode([token]),
            "probability": float(row[token]),
            "top": decode([row.argmax()]),
        }
        for state, part in seen.items()
        for token in tokens
        for layer, row in enumerate(part)
    ]
    return Lens(pd.DataFrame(rows))
