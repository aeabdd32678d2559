from .edit import Edit as Edit
from .edits import Edits as Edits
from .splitting import split as split
from .true_change import true_changes as true_changes
