from .app import main as main
from .terminal import make_app as make_app, run as run, say as say, tell as tell
