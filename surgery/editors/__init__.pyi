from .editor import Editor as Editor, EditResult as EditResult, edit as edit
from .outcomes import EditScorer as EditScorer
from .settings import EditSettings as EditSettings, check_layer_count as check_layer_count, preset_for as preset_for
from .updates import solve as solve
