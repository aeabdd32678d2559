from .registry import METHODS as METHODS
from .result import ReverseResult as ReverseResult
from .reversing import reverse as reverse
from .settings import ReverseSettings as ReverseSettings, reverse_settings as reverse_settings
