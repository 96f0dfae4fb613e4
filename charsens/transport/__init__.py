"""Fields that carry each snapshot's rows to the next, fitted by a distance between clouds."""
