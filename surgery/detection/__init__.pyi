from .findings import Detection as Detection, detect as detect
from .locating import locate as locate, named_layers as named_layers
