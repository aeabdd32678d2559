"""How far a change moves what it was not meant for."""

from collections.abc import Sequence
from dataclasses import dataclass

from surgery.model.adapter import Adapter
from surgery.model.tokens import Row
from surgery.scoring.metrics import kl_divergence, last_token


@dataclass(frozen=True)
class Drift:
    """The mean KL from the model before the change, in nats: after ordinary subjects, and on plain text."""

    subjects: float
    text: float


class DriftMeter:
    """Remembers the model's answers when it is made, and compares when it is called."""

    def __init__(self, adapter: Adapter, subjects: Sequence[str], text: str) -> None:
        plain, self.adapter, self.count = adapter.encoder.plain, adapter, len(subjects)
        ids = (plain.start + plain.bare(text))[: min(48, plain.context)]
        self.rows = [last_token(plain.text(f"We know that {subject} is")) for subject in subjects]
        self.rows.append(Row(ids, reads=tuple(range(1, len(ids), 2))))
        self.before = adapter.read(self.rows).logits

    def __call__(self) -> Drift:
        kl = kl_divergence(self.before, self.adapter.read(self.rows).logits).clamp(min=0)
        return Drift(float(kl[: self.count].mean()), float(kl[self.count :].mean()))
