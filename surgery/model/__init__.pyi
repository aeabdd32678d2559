from .adapter import Adapter as Adapter, Model as Model
from .generation import generate as generate
from .linalg import precise as precise
from .onednn import has_fast_bfloat16 as has_fast_bfloat16
from .passes.plain import evaluating as evaluating, final_logits as final_logits
from .tokens import Prompt as Prompt, Row as Row
from .torch_state import standard_torch as standard_torch
