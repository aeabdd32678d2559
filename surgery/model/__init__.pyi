from .adapter import Adapter as Adapter, Model as Model
from .generation import generate as generate
from .hooking.mlp_hooks import Hook as Hook, key_hook_name as key_hook_name
from .linalg import precise as precise
from .passes.plain import evaluating as evaluating, hooked as hooked
from .tokens import Prompt as Prompt, Row as Row
from .torch_state import standard_torch as standard_torch
