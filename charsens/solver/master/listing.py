"""Lists the states that the reactions can reach within bounds on each species.

Whatever the reactions conserve is thus kept, and costs no state.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from charsens.arrays import Array
from charsens.compiler.numba_kernels import helper, kernel
from charsens.compiler.structs import address, call
from charsens.qmc.sampling import derive_key

LEAVES, NEVER = -1, -2  # in place of the state that a reaction leads to
_FIRST_ROOM = 1024


@dataclass(frozen=True, eq=False)
class Listing:
    """In an order that keeps the generator's band narrow."""

    bounds: tuple[int, ...]
    counts: Array  # states × species
    targets: Array  # reactions × states

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def bandwidths(self) -> tuple[int, int]:
        """Below the diagonal and above it."""
        moves = (self.targets - np.arange(len(self)))[self.targets >= 0]
        return int(moves.max(initial=1)), int(-moves.min(initial=-1))

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        order = np.argsort(keys := state_keys(self.counts))
        return keys[order], order

    def positions(self, counts: Array) -> Array:
        """Of states that are listed."""
        keys, order = self._sorted_keys
        return np.asarray(order[np.searchsorted(keys, state_keys(counts))])


def state_keys(counts: Array) -> Array:
    """A hash of 64 bits that is linear in the counts. Two of a million share one in 1e7 lists."""
    return np.asarray(counts.astype(np.int64).view(np.uint64) @ _multipliers(counts.shape[1]))


@cache
def _multipliers(species: int) -> Array:
    return np.random.default_rng(0).integers(2**64, size=species, dtype=np.uint64) | np.uint64(1)


def list_states(
    possible: int, known: Array, changes: Array, seeds: Array, bounds: tuple[int, ...], most: int
) -> Listing | None:
    """None if there are over `most`. `possible` is the generator's routine of that name."""
    room = max(_FIRST_ROOM, 2 * len(seeds))
    while True:
        counts = np.empty((room, len(bounds)), np.int64)
        keys, targets = np.empty(room, np.uint64), np.empty((room, len(changes)), np.int64)
        counts[: len(seeds)], keys[: len(seeds)] = seeds, state_keys(seeds)
        moves = (changes, state_keys(changes), np.array(bounds))
        if (found := _reach(possible, known, *moves, len(seeds), counts, keys, targets)) <= room:
            break
        if room >= most:
            return None
        room = min(8 * room, most)
    counts, targets = counts[:found], targets[:found]
    # The species with the widest range changes most slowly.
    order = np.lexsort(counts.T[np.argsort(np.ptp(counts, axis=0), kind="stable")])
    places = np.append(np.argsort(order), [NEVER, LEAVES])
    return Listing(bounds, counts[order], np.ascontiguousarray(places[targets[order]].T))


@helper
def _place_of(key: np.uint64, table: Array, keys: Array) -> int:
    """In a hash table of states' numbers: where it is, or where it would go."""
    place = np.int64(derive_key(key, 0) >> 1) % len(table)
    while table[place] >= 0 and keys[table[place]] != key:
        place = (place + 1) % len(table)
    return place  # type: ignore[return-value]


@kernel("i8(i8, f8[::1], i8[:, ::1], u8[::1], i8[::1], i8, i8[:, ::1], u8[::1], i8[:, ::1])")
def _reach(
    possible: int,
    known: Array,
    changes: Array,
    key_changes: Array,
    bounds: Array,
    found: int,
    counts: Array,
    keys: Array,
    targets: Array,
) -> int:
    """Breadth first from the first `found`. It gives up with one more than there is room for."""
    (reactions, species), table = changes.shape, np.full(2 * len(keys), -1)
    work, state = np.empty(species + reactions), 0
    for index in range(found):
        table[_place_of(keys[index], table, keys)] = index
    while state < found:
        for s in range(species):
            work[s] = counts[state, s]
        call(possible, (address(work), 0, address(known), 0, 0))
        for j in range(reactions):
            inside = True
            for s in range(species):
                inside &= 0 <= counts[state, s] + changes[j, s] <= bounds[s]
            if work[species + j] == 0 or not inside:
                targets[state, j] = NEVER if work[species + j] == 0 else LEAVES
                continue
            place = _place_of(keys[state] + key_changes[j], table, keys)
            if table[place] < 0:
                if found == len(keys):
                    return found + 1
                for s in range(species):
                    counts[found, s] = counts[state, s] + changes[j, s]
                keys[found], table[place] = keys[state] + key_changes[j], found
                found += 1
            targets[state, j] = table[place]
        state += 1
    return found
