"""Picks the ensemble that suits an experiment."""

from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.forward import ForwardEnsemble
from charsens.models.experiment import Experiment
from charsens.models.neural import Network


def ensemble_for(experiment: Experiment, sensitivity: str = "pathwise", baseline: bool = False) -> Ensemble:
    if isinstance(experiment.population.field, Network):
        from charsens.ensembles.reverse import ReverseEnsemble

        return ReverseEnsemble(experiment, sensitivity)
    return ForwardEnsemble(experiment, sensitivity, baseline)
