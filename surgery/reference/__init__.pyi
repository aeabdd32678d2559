from .fitting import fit_reference as fit_reference
from .rank import rank_to_fit as rank_to_fit
from .stand_in import Reference as Reference
