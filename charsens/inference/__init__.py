"""From ensembles to moments, optimiser steps and uncertainty."""
