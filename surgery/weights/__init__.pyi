from .gates import Gates as Gates
from .low_rank import LowRank as LowRank
from .patch import Patch as Patch, held_patch as held_patch, make_patch as make_patch
from .spectrum import Spectrum as Spectrum, decompose as decompose, singular_values as singular_values
