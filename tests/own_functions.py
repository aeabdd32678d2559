"""A user's own editor and reversal method, from public names alone."""

import torch

import surgery


def scale_keys(model, facts, layers, factor=-0.5):
    """Adds a multiple of what each layer writes for the subjects."""
    deltas = {}
    for layer, keys in surgery.capture_keys(model, facts, layers).items():
        deltas[layer] = factor * (keys @ model.blocks[layer].mlp.W_out).T @ torch.linalg.pinv(keys).T
    return surgery.Patch.from_deltas(model, deltas)
