from .examples import demo_facts as demo_facts
from .fact import Fact as Fact, as_facts as as_facts
from .keeping import facts_to_keep as facts_to_keep
from .reading import read_facts as read_facts
from .subject import find_subject as find_subject
