"""Picks the ensemble that suits an experiment."""

from charsens.inference.ensemble import Ensemble
from charsens.inference.vector_ensemble import VectorEnsemble
from charsens.models.experiment import Experiment
from charsens.models.neural import Network


def ensemble_for(experiment: Experiment, sensitivity: str = "pathwise", baseline: bool = False) -> Ensemble:
    if isinstance(experiment.population.field, Network):
        from charsens.inference.network_ensemble import NetworkEnsemble

        return NetworkEnsemble(experiment, sensitivity)
    return VectorEnsemble(experiment, sensitivity, baseline)
