"""The README's picture of an edit being found and dialled. Make it with `python -m studies.picture`."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import analysis
import surgery
from analysis.plots import axes, legend, style
from studies.records import ROOT
from surgery import Edit, Fact
from surgery.model import Model

XBOX = Fact("The Xbox is a console made by", "Xbox", target_new="Toyota", target_true="Microsoft")
TOWER = Fact("The Eiffel Tower is in the city of", "Eiffel Tower", target_new="Boston")
CURVES = {
    "Xbox → Toyota, the edit": (XBOX, " Toyota"),
    "Xbox → Microsoft, the truth": (XBOX, " Microsoft"),
    "Eiffel Tower → Boston, another edit": (TOWER, " Boston"),
}


@torch.no_grad()
def plot_dial(model: Model, edit: Edit, ax: Axes) -> None:
    strengths = torch.linspace(0, 1, 21)
    axes(ax, "Dialling the edit of Xbox", "strength of that edit", "probability of the answer")
    for at, (label, (fact, answer)) in enumerate(CURVES.items()):
        tokens = surgery.hooks.tokenize(model, fact).tokens.expand(len(strengths), -1)
        logits = model.run_with_hooks(tokens, fwd_hooks=edit.hooks(strengths))
        ax.plot(strengths, logits[:, -1].softmax(-1)[:, model.to_single_token(answer)], label=label, **style(at))
    legend(ax)


def picture() -> Figure:
    model = surgery.load("openai-community/gpt2", device="cpu")
    surgery.edit(model, [TOWER, XBOX], editor="rome").patch.apply(model)
    xbox = surgery.split(model, [TOWER, XBOX])["Xbox"]  # with no base, and not told the layer
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    analysis.trace_edit(model, xbox, XBOX).plot(left)
    plot_dial(model, xbox, right)
    return figure


if __name__ == "__main__":
    picture().savefig(ROOT / "docs" / "an-edit.png", dpi=110)
