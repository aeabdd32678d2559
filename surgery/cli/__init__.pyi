from .app import main as main
from .exit_codes import reporting_faults as reporting_faults
from .terminal import make_app as make_app, run as run, say as say, show_text as show_text, tell as tell
