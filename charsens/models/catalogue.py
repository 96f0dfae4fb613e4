"""The built-in models by name."""

from charsens.models import bistable, drag, gompertz, linear

BUILT_IN = {"linear": linear.MODEL, "gompertz": gompertz.MODEL, "bistable": bistable.MODEL, "drag": drag.MODEL}
