"""A TransformerBridge's blocks, run on packed tokens."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor, nn
from transformers import DynamicCache

from surgery.model.architectures import Family
from surgery.model.packing import Decoder, Packing, Past
from surgery.model.products import route_through_onednn


def unwrap(bridge: Any) -> Any:
    """The transformers model inside a bridge, without the bridge's wrappers, sharing its weights' memory.

    The bridge swaps its model's modules for its own, which cost time on every call and cannot be saved.
    """
    inner = bridge.original_model
    config = copy.deepcopy(inner.config)
    config._attn_implementation = "sdpa" if type(inner)._supports_sdpa else "eager"
    config.output_attentions = False
    with torch.device("meta"):
        bare = type(inner)(config)
    held = [*inner.named_parameters(remove_duplicate=False), *inner.named_buffers(remove_duplicate=False)]
    tensors = {name.replace("._original_component", ""): tensor for name, tensor in held}
    for name, _ in list(bare.named_parameters(remove_duplicate=False)):
        owner, _, leaf = name.rpartition(".")
        setattr(bare.get_submodule(owner), leaf, nn.Parameter(tensors[name].detach(), requires_grad=False))
    for name, _ in list(bare.named_buffers(remove_duplicate=False)):
        owner, _, leaf = name.rpartition(".")
        setattr(bare.get_submodule(owner), leaf, tensors[name])
    if getattr(inner, "generation_config", None) is not None:
        bare.generation_config = copy.deepcopy(inner.generation_config)
    return bare.eval()


@dataclass(frozen=True)
class _Plan:
    positions: Int[Tensor, "row token"]
    mask: Float[Tensor, "row 1 token seen"]
    windowed: Float[Tensor, "row 1 token seen"]
    rotary: tuple[Tensor, Tensor] | None


class _Cache:
    """As much of transformers' cache as one attention layer calls."""

    def __init__(self, past: Past | None) -> None:
        self.past = past

    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        self.new = keys, values
        if self.past is None:
            return keys, values
        old = rearrange(self.past, "kv token head d -> kv 1 head token d")
        return torch.cat([old[0], keys], 2), torch.cat([old[1], values], 2)

    def recorded(self) -> Past:
        return rearrange(list(self.new), "kv 1 head token d -> kv token head d")


class BridgedBlocks:
    """All rows form one sequence, kept apart by the attention mask, so no product is spent on padding."""

    def __init__(self, bridge: Any, family: Family) -> None:
        self.bare, self.family = unwrap(bridge), family
        route_through_onednn(self.bare)
        self.body = self.bare.base_model
        self.layers = list(getattr(self.body, family.blocks))
        self.outs = [layer.get_submodule(family.mlp_out) for layer in self.layers]
        # Its name differs between architectures, and between releases of transformers.
        takes = inspect.signature(self.layers[0].forward).parameters
        self.cache_argument = next((name for name in ("layer_past", "cache") if name in takes), "past_key_values")
        self.table = self.bare.get_input_embeddings().weight
        self.window = getattr(self.bare.config, "sliding_window", None)
        kinds = getattr(self.bare.config, "layer_types", None) or ["sliding_attention"] * len(self.layers)
        self.sliding = [kind == "sliding_attention" for kind in kinds]

    def plan(self, packing: Packing) -> _Plan:
        cached = 1 + max((node for path in packing.past for node in path), default=-1)
        paths = [past + [cached + node for node in live] for past, live in zip(packing.past, packing.live, strict=True)]
        nodes = torch.tensor([node for path in paths for node in path])
        position = torch.zeros(int(nodes.max()) + 1, dtype=torch.long)
        position[nodes] = torch.tensor([at for path in paths for at in range(len(path))])
        member = torch.zeros(len(paths), len(position))
        member[[row for row, path in enumerate(paths) for _ in path], nodes] = 1
        distance = position[cached:, None] - position
        visible = (member[:, cached:].T @ member > 0) & (distance >= 0)
        return self._plan(position[None, cached:], visible, distance)

    def embed(self, ids: Int[Tensor, " token"], plan: _Plan) -> Float[Tensor, "token d_model"]:
        return self._embed(ids[None], plan)[0]

    def block(
        self, layer: int, resid: Float[Tensor, "token d_model"], plan: _Plan, past: Past | None = None
    ) -> tuple[Float[Tensor, "token d_model"], Float[Tensor, "token d_mlp"], Callable[[], Past]]:
        cache, keys = _Cache(past), []
        with self.outs[layer].register_forward_pre_hook(lambda _, inputs: keys.append(inputs[0])):
            output = self._call(layer, resid[None], plan, cache)
        return output.squeeze(0), keys[0][0], cache.recorded

    def unembed(self, resid: Float[Tensor, "token d_model"]) -> Float[Tensor, "token vocab"]:
        norm, head = getattr(self.body, self.family.final_norm), self.bare.get_output_embeddings()
        return head(norm(resid.to(norm.weight.device)).to(head.weight.device))

    def decoder(self, rows: int) -> Decoder:
        cache = DynamicCache()

        def step(new: Tensor, mask: Tensor) -> Tensor:
            seen, fresh = torch.arange(mask.shape[1]), slice(-new.shape[1], None)
            distance = seen[fresh, None] - seen
            visible = (mask.bool()[:, None] & (distance > 0)) | (distance == 0)
            plan = self._plan((mask.cumsum(1) - 1).clamp(min=0)[:, fresh], visible, distance)
            resid = self._embed(new, plan)
            for layer in range(len(self.layers)):
                resid = self._call(layer, resid, plan, cache)
            return self.unembed(resid[:, -1])

        return step

    def _plan(self, positions: Tensor, visible: Tensor, distance: Tensor) -> _Plan:
        def additive(allowed: Tensor) -> Tensor:
            mask = torch.where(allowed, 0, torch.finfo(self.table.dtype).min).to(self.table)
            return mask.reshape(-1, 1, *allowed.shape[-2:])

        positions, mask = positions.to(self.table.device), additive(visible)
        windowed = additive(visible & (distance < self.window)) if self.window else mask
        rotary = self.body.rotary_emb(self.table, positions) if hasattr(self.body, "rotary_emb") else None
        return _Plan(positions, mask, windowed, rotary)

    def _embed(self, ids: Int[Tensor, "row pos"], plan: _Plan) -> Float[Tensor, "row pos d_model"]:
        resid = self.bare.get_input_embeddings()(ids.to(self.table.device))
        if hasattr(self.body, "wpe"):
            resid = resid + self.body.wpe(plan.positions.to(self.body.wpe.weight.device)).to(resid.device)
        return resid

    def _call(self, layer: int, resid: Float[Tensor, "row pos d_model"], plan: _Plan, cache: Any) -> Tensor:
        device = self.outs[layer].weight.device
        arguments: dict[str, Any] = {
            self.cache_argument: cache,
            "attention_mask": (plan.windowed if self.sliding[layer] else plan.mask).to(device),
            "position_ids": plan.positions.to(device),
        }
        if plan.rotary:
            arguments["position_embeddings"] = tuple(part.to(device) for part in plan.rotary)
        output = self.layers[layer](resid.to(device), **arguments)
        return output[0] if isinstance(output, tuple) else output
