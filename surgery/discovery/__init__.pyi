from .auditing import audit as audit
from .result import Audit as Audit
