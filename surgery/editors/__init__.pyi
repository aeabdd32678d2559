from .editor import Editor as Editor, EditResult as EditResult, edit as edit
from .outcomes import EditScorer as EditScorer
from .settings import EditSettings as EditSettings, check_editor as check_editor
from .updates import solve as solve
