from .auditing import audit as audit
from .result import Audit as Audit, repair_command as repair_command, spell_subject as spell_subject
