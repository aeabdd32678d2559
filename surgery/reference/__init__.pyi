from .fitting import fit_reference as fit_reference
from .stand_in import Reference as Reference
