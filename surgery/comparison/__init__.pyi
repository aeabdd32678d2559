from .comparing import Comparison as Comparison, TensorChange as TensorChange, compare_with_base as compare_with_base
