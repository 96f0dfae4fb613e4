"""Picks the ensemble that solves the paths themselves, of one population at single times."""

from charsens.ensembles.branching import BranchingEnsemble
from charsens.ensembles.ensemble import Ensemble
from charsens.ensembles.forward import ForwardEnsemble
from charsens.ensembles.master_equation import MasterEquation
from charsens.ensembles.reverse import ReverseEnsemble
from charsens.ensembles.simulated_jumps import SimulatedJumps
from charsens.models.branches import may_branch
from charsens.models.experiment import Experiment


def ensemble_of_paths(experiment: Experiment, sensitivity: str, baseline: bool) -> Ensemble:
    if experiment.population.jumps:
        return (SimulatedJumps if experiment.simulates_jumps else MasterEquation)(
            experiment, sensitivity
        )
    # Forward sensitivities cost a solve for each parameter, and a reverse pass one for each moment.
    if experiment.population.layered:
        return ReverseEnsemble(experiment, sensitivity)
    branches = sensitivity == "pathwise" and may_branch(experiment.population)
    return (BranchingEnsemble if branches else ForwardEnsemble)(experiment, sensitivity, baseline)
