from .evaluation import Evaluation as Evaluation, evaluate as evaluate
from .metrics import (
    answers as answers,
    kl_divergence as kl_divergence,
    last_token as last_token,
    logits_in_parts as logits_in_parts,
    logits_without as logits_without,
    next_logits as next_logits,
)
