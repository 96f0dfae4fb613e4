"""How many particles each stage of a study gets, from the size of the model.

The counts are heuristics. Those for a small model keep each stage's sampling error well below what
it measures, as `make coverage` and `make solver-study` check. Those for a large one were set on the
published models of `make bench`.
"""

from dataclasses import dataclass

from charsens.ensembles.batch import Batch
from charsens.models.branches import may_branch, sides
from charsens.models.experiment import Experiment
from charsens.solver.program import is_worth_a_loop

PROBE_PARTICLES = 256
# With more states × parameters than this, the tangents cost tens of times the path.
_LARGE = 150
_FOR_PROFILES = 2_000_000  # solves, which take about a second
_MANY = 20  # parameters, from which a profile of each costs far more than the fit
# A particle with a reverse pass costs about so many of a small model's; one with networks that are
# written out, one for every so many weights.
_NETWORK_COST, _WEIGHTS_PER_COST = 64, 8
_JUMP_COST = 16  # of a simulated jump process's, with some hundreds of reactions
# No check takes fewer, however costly its particles.
_FEWEST = 2048
# A large model's Jacobian comes from one particle in so many, and at least the second. An ensemble
# that is too small to have those among one in the third is rough anyway.
_JACOBIAN_SHARE, FEWEST_FOR_JACOBIAN, _OF_SMALL = 64, 128, 16
# The fewest particles for a Jacobian that only shows its rank, and for one that gives intervals,
# in whose weakest direction its error counts most.
JACOBIAN_FOR_RANK, JACOBIAN_FOR_INTERVALS = 512, 4096


@dataclass(frozen=True)
class Budget:
    experiment: Experiment
    cost: int  # of a particle, against that of a model with no network
    large: bool

    @classmethod
    def of(cls, experiment: Experiment, sensitivity: str) -> "Budget":
        population = experiment.population.for_solver
        weights = sum(term.weights for term in population.terms)
        cost = _NETWORK_COST if population.layered else max(1, weights // _WEIGHTS_PER_COST)
        if experiment.simulates_jumps:
            return cls(experiment, _JUMP_COST, False)
        many = len(population.states) * len(population.fitted) > _LARGE
        return cls(
            experiment,
            cost,
            many
            and sensitivity == "pathwise"
            and not population.jumps
            and is_worth_a_loop(population),
        )

    @property
    def rough(self) -> bool:
        """Whether the moments of fixed particles jump as a parameter moves, as across a class."""
        population = self.experiment.population.for_solver
        counted = [*filter(None, [population.weight]), *self.experiment.features.values]
        return may_branch(population) or bool(sides(counted))

    @property
    def checks_derivatives(self) -> bool:
        """Whether the Jacobian is cheap enough for the checks of the solver to compare it too.

        The master equation's solver checks it at every step.
        """
        return self.cost == 1 and not self.experiment.lists_states

    @property
    def probe(self) -> int:
        """For a comparison of the same particles at two tolerances, or at two points."""
        return self.experiment.at_most(16 if self.large else PROBE_PARTICLES)

    @property
    def descent(self) -> int:
        """For a descent of the multistart, which only looks for a basin."""
        return 8 if self.large else 64

    @property
    def multistart(self) -> int:
        """For all its descents. A solve of the master equation counts as those of one descent's
        batch, but takes as long as a whole ensemble.
        """
        return 100 * self.descent if self.experiment.lists_states else 200_000

    @property
    def tails(self) -> int:
        """For the check of whether 1% of the particles carry the sensitivities."""
        return 512 if self.large else 8192

    @property
    def debris(self) -> int:
        """For the sample that must lack a wild row too, before that is set aside."""
        return self.reference(16_384)

    @property
    def refit(self) -> int:
        """For Gauss–Newton's refits after a stochastic fit."""
        return self.experiment.ensemble_size(16_384 // self.cost)

    @property
    def validation(self) -> int:
        """The largest ensemble that `validate` tries unasked."""
        return 16_384 // self.cost

    @property
    def noise_check(self) -> float:
        """The most in one replicate of the check of the noise's steps."""
        return 4096 / self.cost

    @property
    def noise_steps(self) -> float:
        """The most of one path, unless solver.dt asks for more."""
        return float(2**14 / self.cost**0.5)

    def reference(self, particles: int = 2**20) -> int:
        """For a result that would take so many particles of a small model."""
        return min(particles, max(_FEWEST, particles // self.cost))

    def identification(self, stiff: bool) -> int:
        return self.reference(2**14 if stiff else 2**18)

    def design(self, stiff: bool) -> int:
        return self.reference(2**12 if stiff else 2**15)

    def loss_curve(self, stochastic: bool) -> int:
        return self.reference(16_384 if stochastic else 4096) // (2 if self.large else 1)

    def profiles(self, rows: int, of_fit: int) -> tuple[int, int]:
        """The particles of a fit's own profiles, and the solves after which no more are begun.

        `rows` are those of the largest snapshot, and `of_fit` the solves that the search took.
        """
        if self.experiment.lists_states:
            return _FEWEST, _FOR_PROFILES
        costly = self.large or self.cost > 1 or len(self.experiment.population.fitted) > _MANY
        fewest = _FEWEST if self.rough else 512
        particles = 128 if costly else min(max(fewest, 1 << rows.bit_length()), 4096)
        return particles, of_fit // 8 if costly else max(of_fit, _FOR_PROFILES)

    def synthetic_targets(self, particles: int, stochastic: bool) -> int:
        """Their error must lie well below that of a fit on so many particles."""
        wanted = 2**20 // (2 if self.large else 1) if stochastic else max(2**17, 8 * particles)
        return min(wanted, max(2**22, 2 * particles))

    def with_rough_jacobian(self, batch: Batch, fewest: int = 0) -> Batch:
        """For a use that needs exact moments, but a Jacobian from only the `fewest` particles."""
        population = self.experiment.population
        # Noise and branching paths make each particle's slopes far more scattered than its path.
        if (
            not (self.large and batch.sobol)
            or population.noise
            or may_branch(population.for_solver)
        ):
            return batch
        wanted = min(FEWEST_FOR_JACOBIAN, max(batch.particles // _OF_SMALL, self.probe))
        wanted = max(batch.particles // _JACOBIAN_SHARE, wanted)
        return batch._replace(jacobian_particles=max(self.experiment.ensemble_size(wanted), fewest))
