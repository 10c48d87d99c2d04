from pyomo_ep.modeling.blocks import Bifunction, Player, VariationalInequality
from pyomo_ep.core.errors import ModelError
