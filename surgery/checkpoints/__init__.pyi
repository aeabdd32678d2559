from .finite import check_finite as check_finite
from .loading import load as load
from .saving import save as save, source_folder as source_folder
