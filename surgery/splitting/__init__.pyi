from .edit import Edit as Edit
from .edits import Edits as Edits
from .splitting import split as split
