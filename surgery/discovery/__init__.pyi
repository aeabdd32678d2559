from .auditing import audit as audit
from .result import Audit as Audit, spell_subject as spell_subject
