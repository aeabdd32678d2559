from .gates import Gates as Gates
from .patch import Patch as Patch, held_patch as held_patch, make_patch as make_patch
from .spectrum import decompose as decompose, singular_values as singular_values
