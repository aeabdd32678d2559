"""The keys of facts' subjects."""

from collections.abc import Iterable, Sequence

from jaxtyping import Float
from torch import Tensor

from surgery.contexts import SUBJECT_CONTEXTS
from surgery.facts.fact import Fact, as_facts
from surgery.model.adapter import Adapter, Model
from surgery.model.tokens import Encoder, Row


def capture_keys(
    model: Model, facts: Fact | Iterable[Fact], layers: int | Iterable[int] | None = None
) -> dict[int, Float[Tensor, "fact d_mlp"]]:
    """By layer (default: all), the float32 key at the subject's last token in each fact's main prompt."""
    adapter = Adapter(model)
    rows = [adapter.encoder.prompt(fact.prompt, fact.subject).row() for fact in as_facts(facts)]
    return adapter.keys(rows, adapter.layers(range(adapter.n_layers) if layers is None else layers))


def subject_rows(encoder: Encoder, fact: Fact, contexts: Sequence[str] = SUBJECT_CONTEXTS) -> list[Row]:
    """The subject in its own prompts and after each context, up to its last token."""
    prompts = [encoder.prompt(text, fact.subject) for text in fact.prompts]
    prompts += [encoder.prompt(fact.subject, fact.subject, prefix=context) for context in contexts]
    return list(dict.fromkeys(Row(prompt.ids[: prompt.last + 1], (prompt.last,)) for prompt in prompts))
