from .model import new_model as new_model  # ALIAS
from .model_v2 import indices_of as indices_of  # ALIAS
