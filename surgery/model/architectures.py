"""The supported architectures, and where each keeps its parts in transformers.

In all of them the MLP's output goes straight into the residual stream. The rest of the library relies on that.
"""

from dataclasses import dataclass

from surgery.base.errors import SurgeryError


@dataclass(frozen=True)
class Family:
    name: str
    model_type: str
    architecture: str
    blocks: str = "layers"
    final_norm: str = "norm"
    mlp_out: str = "mlp.down_proj"
    stores_transposed: bool = False  # GPT-2's Conv1D holds d_mlp × d_model


FAMILIES = (
    Family("GPT-2", "gpt2", "GPT2LMHeadModel", "h", "ln_f", "mlp.c_proj", stores_transposed=True),
    Family("GPT-J", "gptj", "GPTJForCausalLM", "h", "ln_f", "mlp.fc_out"),
    Family("GPT-NeoX", "gpt_neox", "GPTNeoXForCausalLM", "layers", "final_layer_norm", "mlp.dense_4h_to_h"),
    Family("Llama", "llama", "LlamaForCausalLM"),
    Family("Mistral", "mistral", "MistralForCausalLM"),
    Family("Qwen2", "qwen2", "Qwen2ForCausalLM"),
    Family("Gemma", "gemma", "GemmaForCausalLM"),
)


def find_family(name: str | None) -> Family:
    """Look up a transformers model type or class name."""
    for family in FAMILIES:
        if name in (family.model_type, family.architecture):
            return family
    supported = ", ".join(family.name for family in FAMILIES)
    raise SurgeryError(f"The architecture {name} is not supported. Supported: {supported}.")


def recognise(family: Family | None, n_layers: int, d_model: int, d_mlp: int) -> str | None:
    """The name of a model that has presets, from its shape, so that fine-tuned and edited copies count too."""
    return {
        ("gpt2", 48, 1600, 6400): "gpt2-xl",
        ("gptj", 28, 4096, 16384): "gpt-j",
        ("llama", 32, 4096, 11008): "llama-2",
        ("llama", 32, 4096, 14336): "llama-3",
        ("mistral", 32, 4096, 14336): "mistral",
        ("llama", 30, 576, 1536): "smollm2",
    }.get((family.model_type if family else "", n_layers, d_model, d_mlp))
