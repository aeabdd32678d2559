from .adapter import Adapter as Adapter, Model as Model
from .generation import generate as generate
from .loading import load as load
from .plain_pass import evaluating as evaluating, final_logits as final_logits
from .saving import save as save
from .tokens import Prompt as Prompt, Row as Row
from .torch_state import standard_torch as standard_torch
